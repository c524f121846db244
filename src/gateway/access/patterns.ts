/** Whether a topic fits a pattern, in which `*` stands for any text. It never backtracks. */
export function fits(topic: string, pattern: string): boolean {
  const [first = '', ...middle] = pattern.split('*');
  const last = middle.pop();
  if (last === undefined) return topic === pattern;
  let at = first.length;
  for (const part of middle) {
    const found = topic.indexOf(part, at);
    if (found < 0) return false;
    at = found + part.length;
  }
  return at <= topic.length - last.length && topic.startsWith(first) && topic.endsWith(last);
}
