// A cloud's own command-line tool, as the last way to credentials. It knows profiles, single sign-on and the
// machine's own identity, so keysign never asks a metadata address itself.
import { parse } from 'node:path';
import { KeysignError } from '../../errors.js';
import { bareEnvironment, gatherOutput, startChild } from '../../host/children/child.js';
import { type Cloud, cloudOfVariable } from '../../host/children/cloud-variables.js';
import { findProgram } from '../../host/children/programs.js';
import type { ChildResult, Context, Environment } from '../../host/context.js';
import { ATTENDED, withDeadline } from '../../host/deadline.js';
import { homeDirectory, resolvePath } from '../../host/files/paths.js';
import { isVisibleFile, readFileWithin } from '../../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import { JsonFields } from './fields.js';
import { type CloudCredential, type CloudLogin, noCredentials } from './login.js';

export interface Tool {
  readonly cloud: Cloud;
  /** The service's, for messages. */
  readonly title: string;
  readonly program: string;
  readonly args: readonly string[];
  /** The variables and the files that decide as whom it acts. */
  readonly variables: RegExp;
  readonly files: readonly string[];
  /** Commands for the user: one signs in, and the other shows what is wrong, but no secret. */
  readonly signIn: string;
  readonly diagnose: string;
  read(output: JsonFields): CloudCredential;
}

const NAMES_A_PATH = /_(FILE|FILE_OVERRIDE|CONFIG|CONFIG_DIR|BUNDLE)$/;

function environmentFor(context: Context, { cloud, variables }: Tool): Environment {
  const { env, secretVariables } = context;
  const own = Object.entries(env).filter(([name]) => cloudOfVariable(name) === cloud && !secretVariables.has(name));
  const inherited = bareEnvironment(context);
  // The tool starts in another directory.
  const paths = Object.entries(inherited).flatMap(([name, value]) =>
    value && variables.test(name) && NAMES_A_PATH.test(name) ? [[name, resolvePath(context, value)]] : [],
  );
  const authorities = env.NODE_EXTRA_CA_CERTS || env.KEYSIGN_EXTRA_CA_CERTS;
  return {
    ...inherited,
    ...Object.fromEntries([...own, ...paths]),
    ...(authorities && { NODE_EXTRA_CA_CERTS: resolvePath(context, authorities) }),
  };
}

async function run(context: Context, path: string, tool: Tool): Promise<ChildResult> {
  // It may ask for a code on the terminal, which only the caller has.
  context.resident?.handBack();
  // These tools are Python, which may import from its working directory, and that may be a stranger's checkout.
  const elsewhere = { ...context, cwd: parse(path).root };
  const child = await startChild(elsewhere, path, tool.args, environmentFor(context, tool));
  try {
    child.process.stdin.end();
    const wait = { on: tool.program, seconds: ATTENDED, hint: `to see why, run: ${tool.diagnose}` };
    return await withDeadline(context, wait, () => gatherOutput(child));
  } finally {
    child.stop();
  }
}

/** Empty where there is no such file. */
export function settingsFile(context: Context, path: string): Buffer {
  const whole = resolvePath(context, path);
  return isVisibleFile(whole) ? readFileWithin(whole, KEY_FILE_LIMIT) : Buffer.alloc(0);
}

/** `tried` are the ways before this one. Nothing that the tool prints is shown, as either stream may hold a secret. */
export function toolLogin(context: Context, tool: Tool, tried: readonly string[]): CloudLogin {
  const { title, program, args } = tool;
  const path = findProgram(context, program);
  if (!path) throw noCredentials(title, [...tried, `${program}: it is not on PATH`]);
  const renewal = `to sign in, run: ${tool.signIn}`;
  const variables = Object.entries(context.env).filter(([name]) => tool.variables.test(name));
  const files = tool.files.map((file) => settingsFile(context, file).toString('latin1'));
  return {
    origin: program,
    madeFrom: [path, ...args, homeDirectory(context) ?? '', JSON.stringify(variables.sort()), ...files],
    renewal,
    async credential() {
      const { status, stdout, stderr } = await run(context, path, tool);
      if (status === 0) return tool.read(JsonFields.parse(`the output of ${program}`, stdout));
      if (/expired|reauth/i.test(stderr))
        throw new KeysignError('credentials', `the sign-in of ${program} has expired`, renewal);
      const end = status === null ? 'a signal ended it' : `it exits with ${status}`;
      throw noCredentials(title, [...tried, `${program}: ${end}`], `to see why, run: ${tool.diagnose}`, renewal);
    },
  };
}
