/* global document, location */
const byId = (id) => document.getElementById(id);
const { room, user, csrf } = byId('chat').dataset;

let socket;
/** The id of the last message seen. A new connection goes on from there. */
let cursor = '';
let failures = 0;
/** What was sent and has not come back yet. */
let unconfirmed = '';

function connect() {
  const scheme = location.protocol.replace('http', 'ws');
  socket = new WebSocket(`${scheme}//${location.host}/rooms/${room}/live?after=${cursor}`);
  socket.onopen = () => {
    failures = 0;
    setLive(true);
  };
  socket.onmessage = (event) => receive(JSON.parse(event.data));
  socket.onclose = ({ code }) => {
    setLive(false);
    if (code === 4429) complain('You are sending too fast');
    else if (unconfirmed) complain('Your last message may not have arrived');
    // Random, so that clients do not all come back at once.
    setTimeout(reconnect, Math.min(500 * 2 ** failures++, 10_000) * (0.5 + Math.random()));
  };
}

/** A browser does not tell why an upgrade was refused, so ask whether we are still logged in. */
async function reconnect() {
  const answer = await fetch('/me').catch(() => undefined);
  if (answer?.status === 401) location.assign('/login');
  else connect();
}

function receive(frame) {
  if (frame.error) return complain(frame.error);
  cursor = frame.id ?? frame.cursor;
  if (frame.gap) append(element('li', { className: 'gap' }, 'Some earlier messages are no longer kept'));
  if (frame.data) show(JSON.parse(frame.data));
}

function show({ user: author, time, text, file }) {
  const mine = author === user;
  if (mine && text === unconfirmed) unconfirmed = '';
  const date = new Date(time);
  const clock = date.toLocaleTimeString([], { timeStyle: 'short' });
  append(
    element(
      'li',
      { className: mine ? 'mine' : '' },
      element('b', {}, author),
      element('time', { dateTime: date.toISOString() }, clock),
      element('p', { dir: 'auto' }, file ? link(file) : text),
    ),
  );
  if (mine) byId('scroller').scrollTop = 0;
}

function link({ url, name, size, picture }) {
  const preview = picture ? element('img', { src: url, alt: '', loading: 'lazy' }) : '';
  return element('a', { href: url, download: name }, preview, `${name} (${Math.ceil(size / 1024)} KiB)`);
}

/** Strings become text nodes, so nothing that people write is read as HTML. */
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function append(item) {
  byId('messages').append(item);
}

function setLive(live) {
  Object.assign(byId('status'), {
    textContent: live ? 'Live' : 'Reconnecting',
    className: live ? 'live' : '',
  });
  byId('send').disabled = !live;
}

/** Also gives back the text that did not get through. */
function complain(message) {
  byId('problem').textContent = message;
  byId('text').value ||= unconfirmed;
  unconfirmed = '';
}

byId('composer').onsubmit = (event) => {
  event.preventDefault();
  unconfirmed = byId('text').value.trim();
  socket.send(JSON.stringify({ text: unconfirmed }));
  byId('text').value = byId('problem').textContent = '';
};

byId('attach').onclick = () => byId('file').click();

byId('file').onchange = async ({ target }) => {
  const body = new FormData();
  body.append('file', target.files[0]);
  target.value = byId('problem').textContent = '';
  byId('attach').textContent = 'Sending…';
  try {
    const answer = await fetch(`/rooms/${room}/files`, {
      method: 'POST',
      headers: { 'x-csrf-token': csrf },
      body,
    });
    if (!answer.ok) complain((await answer.json()).detail ?? 'The upload failed');
  } catch {
    complain('The upload failed');
  }
  byId('attach').textContent = 'Attach';
};

connect();
