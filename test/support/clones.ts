// Working in a clone as a member of a team would: with a key in the clone's own settings, and keysign's commands.
import { appendFileSync } from 'node:fs';
import { expect } from 'vitest';
import { Project } from './history.js';
import { RELAYED } from './relay.js';

export const DAY = 86_400;
export const today = () => Math.floor(Date.now() / 1000);

export function clones(box) {
  /** Runs keysign in the clone, or in the directory `cwd`. `text` is all that it has printed. */
  async function run(p, args, options) {
    const result = await box.call(args, { cwd: p.work, ...options });
    return { ...result, text: result.stdout + result.stderr };
  }

  async function ok(p, args, options) {
    const result = await run(p, args, options);
    expect(result.status, result.text).toBe(0);
    return result;
  }

  /** Returns what it has printed. The exit code 1 is a refusal, and 2 an error. */
  async function fails(p, args, status, options) {
    const result = await run(p, args, options);
    expect(result.status, result.text).toBe(status);
    return result.text;
  }

  const json = async (p, args, options) => JSON.parse((await run(p, [...args, '--json'], options)).stdout);

  /** Has the clone sign as somebody from here on. */
  function become(p, name, { key = box.path(name), format = 'ssh' } = {}) {
    const settings = `[user]\nemail = ${name}@example.com\nsigningKey = "${key}"\n[gpg]\nformat = ${format}\n`;
    appendFileSync(box.path(`${p.work}/.git/config`), `${settings}[commit]\ngpgSign = true\n`);
    return p;
  }

  /** A further clone of the project's server. */
  async function cloneOf(p, ...options) {
    const work = `clone${++Project.count}`;
    await box.git('clone', '-q', '--template=', ...options, `file://${box.path(p.server)}`, work);
    return Object.assign(new Project(), p, { work });
  }

  async function trustingClone(p, ...options) {
    const clone = await cloneOf(p, ...options);
    await ok(clone, ['policy', 'trust', p.root]);
    return clone;
  }

  /** Runs the last command that the text gives, in a shell. Nobody is there to be asked before a seal is signed. */
  async function follow(p, text) {
    const [, command] = [...text.matchAll(/run: (.*)/g)].at(-1);
    const script = `keysign() { "$0" "$@"; }; ${command.replaceAll('policy seal', 'policy seal --yes')}`;
    return box.ok('sh', ['-c', script, RELAYED], { cwd: p.work });
  }

  return { run, ok, fails, json, become, cloneOf, trustingClone, follow };
}
