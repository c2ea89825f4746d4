import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { terminalName } from '../../../src/host/prompt/terminal-name.js';
import { sandbox, until } from '../../support/sandbox.js';

test.each(['linux', 'darwin'])("on %s, a process's terminal has the name that tty gives, or none", async (platform) => {
  const box = sandbox();
  box.terminal('echo $$ $(tty) > draft && mv draft place && exec cat');
  await until(() => box.has('place'), 'the shell on the terminal');
  const [pid, name] = box.read('place').trim().split(' ');
  expect(await terminalName(platform, Number(pid))).toBe(name);
  expect(await terminalName(platform, box.start('cat', []).child.pid)).toBeNull();
});

test('other work goes on while ps is asked', async () => {
  const name = terminalName('darwin', process.pid);
  const asked = name.then(() => false);
  let turns = 0;
  while (await Promise.race([asked, nextTurn(true)])) turns++;
  expect(turns).toBeGreaterThan(0);
});
