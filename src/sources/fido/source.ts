// FIDO authenticators. Their keys are named by the OpenSSH key file that holds the handle.
import { fidoApplication, type PublicKey } from '../../crypto/public-key.js';
import type { Context } from '../../host/context.js';
import { OPENSSH_LABEL, parseOpenSshFile } from '../file/openssh-header.js';
import type { Holding } from '../holding.js';
import type { KeyFile, Source } from '../source.js';

async function readHandle(context: Context, key: PublicKey, { privateKey, origin }: KeyFile): Promise<Holding> {
  const { fidoSigner } = await import('./signer.js');
  return { kind: 'private', signer: fidoSigner(context, key, privateKey.data, origin), prompts: 'always' };
}

export const fidoSource: Source = {
  kind: 'fido',
  reaches: 'device',
  readKeyFile(context, file) {
    if (file.privateKey.label !== OPENSSH_LABEL) return null;
    const { key } = parseOpenSshFile(file.privateKey.data);
    return fidoApplication(key) === undefined ? null : readHandle(context, key, file);
  },
};
