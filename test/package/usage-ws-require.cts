import WebSocket = require('tidewire/ws');

new WebSocket.Server({ port: 0 }).on('connection', (socket: WebSocket) => {
  socket.on('message', (data: WebSocket.RawData) => socket.send(data));
  // @ts-expect-error A close code is a number.
  socket.close('1000');
});
