// The part of an OpenSSH private key file that is never encrypted: OpenSSH's PROTOCOL.key.
import type { PublicKey } from '../../crypto/public-key.js';
import { parsePlainKey } from '../../crypto/ssh/key.js';
import { SshReader } from '../../encoding/ssh-wire.js';
import { malformed, unsupported } from '../../errors.js';

export const OPENSSH_LABEL = 'OPENSSH PRIVATE KEY';
export const OPENSSH_MAGIC: Buffer = Buffer.from('openssh-key-v1\0');

export interface OpenSshFile {
  readonly cipherName: string;
  readonly kdfName: string;
  readonly kdfOptions: SshReader;
  readonly key: PublicKey;
  /** The private section, and what follows it. */
  readonly section: Buffer;
  readonly rest: SshReader;
}

export function parseOpenSshFile(data: Buffer): OpenSshFile {
  const reader = new SshReader(data, 'the OpenSSH key');
  if (!reader.take(OPENSSH_MAGIC.length).equals(OPENSSH_MAGIC))
    throw malformed('the OpenSSH key does not start as one should');
  const [cipherName, kdfName, kdfOptions] = [reader.text(), reader.text(), reader.nested()];
  if (reader.uint32() !== 1) throw unsupported('the OpenSSH file does not hold exactly one key');
  const key = parsePlainKey(reader.string());
  return { cipherName, kdfName, kdfOptions, key, section: reader.string(), rest: reader };
}
