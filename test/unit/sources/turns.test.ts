// macOS cannot run here, so its open(2) with O_EXLOCK is a mock that follows Apple's manual.
import { expect, test, vi } from 'vitest';
import { inTurn } from '../../../src/sources/token/turns.js';

vi.mock('node:fs', async (original) => {
  const fs = await original();
  const [O_EXLOCK, LOCKED] = [0x20, 1000];
  let isHeld = false;
  return {
    ...fs,
    openSync(path, flags) {
      expect([path, flags]).toEqual(['/Users/dev', fs.constants.O_NONBLOCK | O_EXLOCK]);
      if (isHeld) throw Object.assign(new Error('held'), { code: 'EAGAIN' });
      isHeld = true;
      return LOCKED;
    },
    closeSync(fd) {
      isHeld &&= fd !== LOCKED;
    },
  };
});

test('on macOS, callers take turns at tokens, also after one has failed', async () => {
  const context = { platform: 'darwin', env: { HOME: '/Users/dev' } };
  const events = [];
  const work = (name) =>
    inTurn(context, async () => {
      events.push(`${name} in`);
      await new Promise((done) => setTimeout(done, 30));
      events.push(`${name} out`);
      throw new Error('the token was pulled');
    });
  await Promise.allSettled([work('first'), work('second')]);
  expect(events).toEqual(['first in', 'first out', 'second in', 'second out']);
});
