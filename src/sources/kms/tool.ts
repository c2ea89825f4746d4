// A service's own command-line tool, which takes every login that keysign does not do itself. It knows profiles,
// single sign-on and the machine's own identity, so keysign never asks a metadata address itself.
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
import { type CloudCredential, type CloudLogin, noCredentials } from './login.js';

export interface Tool {
  /** Those whose secret variables it inherits. */
  readonly clouds: readonly Cloud[];
  /** The service's, for messages. */
  readonly title: string;
  readonly program: string;
  readonly args: readonly string[];
  /** Variables that are set for it. */
  readonly env?: Environment;
  /** The variables and the files that decide as whom it acts. */
  readonly variables: RegExp;
  readonly files: readonly string[];
  /** Commands for the user: one signs in, and the other shows what is wrong, but no secret. */
  readonly signIn: string;
  readonly diagnose: string;
  /** A failure that the tool's stderr gives away, with the hint for it. */
  readonly knownFailure?: { readonly stderr: RegExp; readonly hint: string };
  /** `subject` names the output in messages. */
  read(output: Buffer, subject: string): CloudCredential;
}

/** Not every `_CONFIG` and `_PATH` is a file's: AWS_SDK_LOAD_CONFIG is a flag, and a token helper may read a mount. */
const NAMES_A_PATH =
  /_(FILE|FILE_OVERRIDE|DIR|BUNDLE|APPLICATION_CREDENTIALS|CAPATH|CACERT|CERT|CLIENT_KEY)$|(CLOUDSDK|CERTIFICATE)_CONFIG$|_(CONFIG|TOKEN|CERTIFICATE)_PATH$/;

function environmentFor(context: Context, tool: Tool): Environment {
  const { env, secretVariables } = context;
  const secrets = Object.entries(env).filter(
    ([name]) => tool.clouds.some((cloud) => cloud === cloudOfVariable(name)) && !secretVariables.has(name),
  );
  const inherited = [...Object.entries(bareEnvironment(context)), ...secrets].flatMap(([name, value = '']) => {
    if (!tool.variables.test(name)) return [[name, value]];
    // To keysign an empty variable is unset, and aws would look for a profile with no name. gcloud gives it a meaning.
    if (!value.trim()) return name.startsWith('CLOUDSDK_') ? [[name, value]] : [];
    // The tool starts in another directory.
    return [[name, NAMES_A_PATH.test(name) ? resolvePath(context, value) : value]];
  });
  const authorities = env.NODE_EXTRA_CA_CERTS || env.KEYSIGN_EXTRA_CA_CERTS;
  return {
    ...Object.fromEntries(inherited),
    ...(authorities && { NODE_EXTRA_CA_CERTS: resolvePath(context, authorities) }),
    ...tool.env,
  };
}

async function run(context: Context, path: string, tool: Tool): Promise<ChildResult> {
  // It may ask for a code on the terminal, which only the caller has.
  context.resident?.handBack();
  // Most of these tools are Python, which may import from its working directory, and that may be a stranger's checkout.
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
      if (status === 0) return tool.read(stdout, `the output of ${program}`);
      if (/expired|reauth/i.test(stderr))
        throw new KeysignError('credentials', `the sign-in of ${program} has expired`, renewal);
      const end = status === null ? 'a signal ended it' : `it exits with ${status}`;
      const hints = tool.knownFailure?.stderr.test(stderr)
        ? [tool.knownFailure.hint]
        : [`to see why, run: ${tool.diagnose}`, renewal];
      throw noCredentials(title, [...tried, `${program}: ${end}`], ...hints);
    },
  };
}
