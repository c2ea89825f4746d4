// Finds certificates in the GnuPG home, by a name or by their keys.
import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import { parseKeyId } from '../crypto/openpgp/names.js';
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import type { Context } from '../host/context.js';
import { GnupgHome } from './home.js';

interface Held {
  readonly publicKey: PublicKey;
}

/** The certificates that a name may mean. */
export async function certificatesNamed(context: Context, name: string): Promise<readonly OpenPgpCertificate[]> {
  const id = parseKeyId(name);
  const text = /<([^<>]+)>$/.exec(name)?.[1] ?? name.replace(/^[=@*<]/, '');
  const home = await GnupgHome.open(context);
  return home?.certificates(id ? { id: Buffer.from(id.hex, 'hex') } : { text }) ?? [];
}

/** The fingerprint of the key with this keygrip. Only gpg can tell, so it is asked. */
export async function keyWithGrip(context: Context, keygrip: string): Promise<string | undefined> {
  const keygrips = (await (await GnupgHome.open(context))?.keygrips([`&${keygrip}`])) ?? [];
  return [...keygrips].find(([, one]) => one === keygrip)?.[0];
}

export function heldKeyFor<T extends Held>(held: readonly T[], key: PublicKey | null): T | undefined {
  return key ? held.find(({ publicKey }) => sameKey(publicKey, key)) : undefined;
}

function distinctiveBytes({ publicKey: key }: Held): Buffer {
  return (key.type === 'rsa' ? key.n : key.type === 'dsa' ? key.y : key.point).subarray(-16);
}

/** The certificates that have any of these keys. */
export async function certificatesWithKeys(context: Context, held: readonly Held[]): Promise<OpenPgpCertificate[]> {
  const home = held.length > 0 ? await GnupgHome.open(context) : null;
  const found = (await home?.certificates({ material: held.map(distinctiveBytes) })) ?? [];
  return found.filter(({ keys }) => keys.some(({ publicKey }) => heldKeyFor(held, publicKey)));
}
