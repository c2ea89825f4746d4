// A file that is to be verified, and where its signatures are.
import { basename, extname } from 'node:path';
import { foldCase } from '../encoding/text.js';
import { type Form, formOf, HEAD_SIZE } from '../formats/enclosed/forms.js';
import type { MessageInput } from '../formats/enclosed/input.js';
import { sniffFormat } from '../formats/sniff.js';
import { type Context, STDIN } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { isFile, statIfThere, streamFile } from '../host/files/reading.js';
import { EXTENSIONS, readSignature } from './signature-file.js';

/** Other things have these names too, such as keyrings and encrypted copies. */
const AMBIGUOUS_EXTENSIONS: readonly string[] = ['.gpg', '.sign'];

export const SIGNATURE_EXTENSIONS: readonly string[] = [...Object.values(EXTENSIONS), ...AMBIGUOUS_EXTENSIONS];

export const BUNDLE_EXTENSIONS: readonly string[] = ['.sigstore.json', '.sigstore'];

/** The extensions of archives, packages, images and programs. What opens them skips unknown bytes, or runs them. */
const USED_AS_IT_IS: ReadonlySet<string> = new Set(
  [
    '7z bz2 cab cpio gz lz lz4 lzma rar tar tbz tbz2 tgz txz xz z zip zst',
    'aab apk appimage crate deb egg flatpak gem ipa jar msi msix nupkg phar pkg rpm snap vsix war whl xpi',
    'dmg img iso ova qcow2 vhd vmdk',
    'bash bat cjs cmd command dll dylib exe fish js ksh lua mjs php pl ps1 py pyz rb run sh so vbs wasm zsh',
    'docx htm html odt pdf xlsx',
  ].flatMap((group) => group.split(' ')),
);

/** The extensions of signed messages, and of texts that are published with a signature around them. */
const MESSAGE_EXTENSIONS: ReadonlySet<string> = new Set(
  [
    'asc gpg pgp sig sign signed',
    'ber cms der p7 p7b p7m p7s pem pk7 pkcs7 mobileconfig mobileprovision',
    'eml mail mbox mime msg smime',
    'md text txt buildinfo changes dsc digests sha256 sha512',
  ].flatMap((group) => group.split(' ')),
);
const MESSAGE_NAMES = /(^|[-_.])(InRelease|Manifest|CHECKSUMS?|SHA\d+SUMS)$/;

export interface NamedFile {
  /** As the user typed it. `name` and `path` are null for stdin. */
  readonly name: string | null;
  readonly path: string | null;
  /** Null unless it is a regular file, which alone can be read twice. */
  readonly size: number | null;
  read(): AsyncIterable<Uint8Array>;
}

/** With no name or `-`, stdin. Throws at once if the file is missing or is a directory. */
export function namedFile(context: Context, name: string | undefined): NamedFile {
  if (name === undefined || name === '-')
    return { name: null, path: null, size: null, read: () => context.streams.read(STDIN) };
  const path = resolvePath(context, name);
  const read = (): AsyncIterable<Uint8Array> => streamFile(path);
  const stats = statIfThere(path);
  // Called only for its error: the stream reads nothing until it is iterated.
  read();
  return { name, path, size: stats?.isFile() ? stats.size : null, read };
}

/**
 * What the file's name says it is for, which decides whether a signature inside it may count. An attacker can publish a
 * trusted author's old message under the name of a program or an archive, with a command in an unsigned header or an
 * archive in the padding. Such a file must not be called good. Programs often have no extension, so those are
 * `unknown`.
 */
export function purposeOf({ name, size }: NamedFile): 'message' | 'used-as-it-is' | 'unknown' {
  const extension = foldCase(extname(name ?? '').slice(1));
  if (USED_AS_IT_IS.has(extension)) return 'used-as-it-is';
  // Data from a pipe cannot be run or unpacked afterwards.
  const isStream = name === null || size === null;
  return isStream || MESSAGE_EXTENSIONS.has(extension) || MESSAGE_NAMES.test(basename(name)) ? 'message' : 'unknown';
}

/** Given FILE.asc or the like, returns FILE if that exists: the user may believe that FILE is what was verified. */
export function fileBeside(context: Context, { name }: NamedFile): NamedFile | null {
  const extension = extname(name ?? '');
  if (name === null || ![...SIGNATURE_EXTENSIONS, '.pgp'].includes(foldCase(extension))) return null;
  const other = name.slice(0, -extension.length);
  return statIfThere(resolvePath(context, other))?.isFile() ? namedFile(context, other === '-' ? './-' : other) : null;
}

/** The form of the message that a stream holds, if it holds one. The stream is left where it was. */
export async function formIn(input: MessageInput): Promise<Form | null> {
  return formOf(await input.peek(HEAD_SIZE));
}

/** What was found beside a file, under its name and a signature's extension. */
export interface NearbySignatures {
  /** The content of each file of detached signatures. */
  readonly signatures: Buffer[];
  /**
   * Files that hold their own data, and so say nothing about this one. `start` is read up to a signature's size limit.
   */
  readonly messages: { readonly name: string; readonly start: Buffer }[];
}

async function lookBeside({ name, path }: NamedFile, extensions: readonly string[]): Promise<NearbySignatures> {
  const found: NearbySignatures = { signatures: [], messages: [] };
  for (const extension of extensions.filter((one) => path !== null && isFile(path + one))) {
    const data = await readSignature(streamFile(path + extension));
    if (formOf(data.subarray(0, HEAD_SIZE))) found.messages.push({ name: name + extension, start: data });
    else if (!AMBIGUOUS_EXTENSIONS.includes(extension) || (sniffFormat(data) && !data.includes('BEGIN PGP MESSAGE')))
      found.signatures.push(data);
  }
  return found;
}

/** `FILE.gpg` and `FILE.sign` count where there is no other signature, or where `everywhere` asks for all there are. */
export async function signaturesBeside(
  file: NamedFile,
  { everywhere }: { everywhere: boolean },
): Promise<NearbySignatures> {
  const usual = await lookBeside(file, Object.values(EXTENSIONS));
  if (usual.signatures.length > 0 && !everywhere) return usual;
  const more = await lookBeside(file, AMBIGUOUS_EXTENSIONS);
  return { signatures: [...usual.signatures, ...more.signatures], messages: [...usual.messages, ...more.messages] };
}

/** The Sigstore bundle beside a file, if there is one. */
export function bundleBeside(context: Context, { name, path }: NamedFile): NamedFile | null {
  const extension = BUNDLE_EXTENSIONS.find((one) => path !== null && isFile(path + one));
  return extension ? namedFile(context, name + extension) : null;
}
