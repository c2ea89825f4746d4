/** Splits a command at blanks as git does, with quotes and backslashes but no expansion. Null for an unclosed quote. */
export function splitCommand(command: string): string[] | null {
  const piece = /'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)|([^\s'"\\]+)|\s+/gsy;
  const words: string[] = [];
  let inWord = false;
  let read = 0;
  for (const [all, single, double, escaped, plain] of command.matchAll(piece)) {
    const text = single ?? double?.replace(/\\(.)/gs, '$1') ?? escaped ?? plain;
    if (text !== undefined) words.push((inWord ? words.pop() : '') + text);
    inWord = text !== undefined;
    read += all.length;
  }
  return read === command.length ? words : null;
}
