import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { parse } from 'yaml';
import { ROOT } from './sandbox.js';

const ACTION = parse(readFileSync(join(ROOT, 'action.yml'), 'utf8'));

/** Runs the steps of action.yml as a runner does, with the action checked out at `path`. */
export async function runActionIn(box, job, inputs = {}, path = ROOT) {
  const values = { 'github.action_path': path };
  for (const [name, input] of Object.entries(ACTION.inputs)) values[`inputs.${name}`] = inputs[name] ?? input.default;
  let result;
  for (const { run, shell, env } of ACTION.runs.steps) {
    expect([shell, run.includes('${{')]).toEqual(['bash', false]);
    const given = Object.entries(env).map(([name, value]) => [name, values[/^\$\{\{ (\S+) \}\}$/.exec(value)[1]]]);
    const options = { cwd: job.cwd, env: { ...job.env, ...Object.fromEntries(given) } };
    result = await box.run('bash', ['--noprofile', '--norc', '-eo', 'pipefail', '-c', run], options);
    if (result.status !== 0) break;
  }
  return result;
}
