// `keysign agent share`: serves one key, for git's signatures alone, until it is interrupted.
import { openSharedKey, type SharedKey } from '../../agent/share/key.js';
import { openLog } from '../../agent/share/log.js';
import { serveKey } from '../../agent/share/server.js';
import { prepareSocketPath } from '../../agent/share/socket-file.js';
import { encodeKeyLine } from '../../crypto/ssh/identity.js';
import { sshFingerprint } from '../../crypto/ssh/key.js';
import { shellWord } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import { type Context, STDOUT } from '../../host/context.js';
import { QUICK, secondsFor } from '../../host/deadline.js';
import { resolvePath } from '../../host/files/paths.js';
import { chooseConfirmation } from '../../host/prompt/confirm.js';
import { inform } from '../../host/report.js';
import { keyArgument } from '../values.js';

interface ShareFlags {
  readonly socket?: string;
  readonly log?: string;
  readonly confirm?: boolean;
}

const IN_CONTAINER = '/run/keysign.sock';

/** The socket is mounted by itself, because its directory may hold anything. */
function instructions(path: string, { identities }: SharedKey): string {
  // Docker and Podman read the option as a line of CSV.
  const source = /[",]/.test(path) ? `"source=${path.replaceAll('"', '""')}"` : `source=${path}`;
  return `Start the container with these options:
  --mount ${shellWord(`type=bind,${source},target=${IN_CONTAINER}`)} --env SSH_AUTH_SOCK=${IN_CONTAINER}
In the container, run:
  git config --global gpg.format ssh
  git config --global gpg.ssh.program ssh-keygen
  git config --global user.signingKey ${shellWord(`key::${encodeKeyLine(identities[0])}`)}
  git config --global commit.gpgSign true
  git config --global tag.gpgSign true
`;
}

export async function share(caller: Context, name: string | undefined, options: ShareFlags): Promise<void> {
  const keyName = keyArgument(name);
  if (options.socket === '' || options.log === '') throw new KeysignError('usage', 'the path is empty');
  const ending = new AbortController();
  const context = { ...caller, signal: ending.signal };

  // Whatever can be wrong with the options is found before a passphrase is asked for.
  const seconds = secondsFor(context, { seconds: QUICK });
  const path = await prepareSocketPath(context, options.socket);
  const log = openLog(context, options.log === undefined ? null : resolvePath(context, options.log));
  const confirm = options.confirm ? chooseConfirmation(context) : null;
  if (options.confirm && !confirm)
    throw new KeysignError(
      'usage',
      'there is no way to ask, which --confirm needs',
      'run this in a terminal, or set SSH_ASKPASS with SSH_ASKPASS_REQUIRE=force',
    );
  const key = await openSharedKey(context, keyName);

  function announce(): void {
    log('started', `sharing ${sshFingerprint(key.signer.publicKey)} at ${path}`);
    context.streams.write(STDOUT, instructions(path, key));
    inform(context, 'whoever has the socket can sign any commit, tag or approval with this key; to stop, press Ctrl-C');
  }
  await context.shield(
    (interrupted) => {
      interrupted.addEventListener('abort', () => ending.abort(interrupted.reason));
      return serveKey({ key, log, confirm, ending }, path, seconds, announce);
    },
    ['SIGQUIT'],
  );
}
