// For the run of the dialects' tests through the agent: one front and one agent, which all those tests share.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const FEW_CALLS = 50;

export default function setUp({ provide }) {
  const directory = mkdtempSync(join(tmpdir(), 'ks-'));
  const [script, front] = [resolve('bin/keysign.js'), join(directory, 'front')];
  const agent = (...args) =>
    execFileSync(script, ['agent', ...args], {
      env: { PATH: process.env.PATH, XDG_RUNTIME_DIR: directory, KEYSIGN_AGENT_IDLE: '7200' },
      stdio: 'pipe',
    });
  execFileSync('gcc', [`-DLAUNCHER=${JSON.stringify(script)}`, '-o', front, 'native/front.c']);
  agent('start');
  provide('agent', { directory, front });
  return () => {
    try {
      const { calls, direct } = JSON.parse(agent('status', '--json'));
      // A run of a few tests may hold only calls that are rightly handed back.
      if (direct > Math.max(calls, FEW_CALLS))
        throw new Error(`the agent served only ${calls} calls, and handed ${direct} back`);
    } finally {
      agent('stop');
      rmSync(directory, { recursive: true });
    }
  };
}
