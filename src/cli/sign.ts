// `keysign sign`: signs files, stdin or a list of checksums.
import { basename, dirname } from 'node:path';
import type { Format } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';
import { quickSettings } from '../git/plain-settings.js';
import { type Context, STDIN, STDOUT } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { statIfThere, streamFile } from '../host/files/reading.js';
import { writeFileAtomically } from '../host/files/writing.js';
import type { Payload } from '../host/payload.js';
import { secretFromDescriptor } from '../host/prompt/secrets.js';
import { inform } from '../host/report.js';
import { naturalFormat, signPayload, signText } from '../operations/sign.js';
import { EXTENSIONS, guardChosenPath, guardDerivedPath } from '../operations/signature-file.js';
import { configuredFormat, prepareSigner } from '../operations/signer.js';
import { chooseStamper } from '../operations/stamper.js';
import { keyArgument } from './values.js';

interface SignFlags {
  readonly key?: string;
  readonly format?: Format | undefined;
  readonly certificate?: string;
  readonly namespace: string;
  readonly output?: string;
  readonly clear?: boolean;
  readonly sums?: string;
  readonly timestamp?: string;
  readonly passphraseFd?: number;
}

interface TypedPath {
  /** As the user typed it, for messages. */
  readonly name: string;
  readonly path: string;
}

/** One thing to sign. */
interface Item {
  /** The file that holds the data, or that will hold the list. Null for stdin. */
  readonly place: TypedPath | null;
  readonly payload: Payload;
  /** With `--sums`: the payload again, as the list of checksums that is still to be written. */
  readonly list?: Buffer;
}

function typedPath(context: Context, name: string | undefined): TypedPath | null {
  return name === undefined || name === '-' ? null : { name, path: resolvePath(context, name) };
}

/** Whether this path is one of the items' files. Compares directories by inode, as the files may not exist yet. */
function isAmong({ path }: TypedPath, items: readonly Item[]): boolean {
  const [name, directory] = [basename(path), statIfThere(dirname(path))];
  return items.some(({ place }) => {
    const other = place?.path.endsWith(name) && basename(place.path) === name && statIfThere(dirname(place.path));
    return other && other.ino === directory?.ino && other.dev === directory.dev;
  });
}

function refuseConflicts(files: readonly string[], { clear, format, output, sums }: SignFlags): void {
  if (clear && (format ?? 'openpgp') !== 'openpgp')
    throw new KeysignError('usage', 'only OpenPGP has clear-signed text', 'leave out --clear or --format');
  if (sums === '') throw new KeysignError('usage', 'the name of the list is empty');
  if (files.length < 2 || sums !== undefined) return;
  if (files.includes('-')) throw new KeysignError('usage', 'stdin cannot be one of several files');
  if (output !== undefined)
    throw new KeysignError(
      'usage',
      '--output names one signature, and there are several files',
      'leave it out, or sign one list of them all, with --sums LIST',
    );
}

async function itemsOf(
  context: Context,
  files: readonly string[],
  { sums, clear = false }: SignFlags,
): Promise<Item[]> {
  if (sums !== undefined) {
    const list = await (await import('./sign-sums.js')).checksumListOf(context, sums, files, clear);
    return [{ place: typedPath(context, sums), payload: list, list }];
  }
  return (files.length > 0 ? [...new Set(files)] : ['-']).map((name) => {
    const place = typedPath(context, name);
    return { place, payload: place ? streamFile(place.path) : context.streams.read(STDIN) };
  });
}

/** Throws if the file that `--output` names would replace the list, an input or a private key. */
function guardChosen(chosen: TypedPath, items: readonly Item[], paths: readonly (string | undefined)[]): void {
  if (items[0]?.list && isAmong(chosen, items))
    throw new KeysignError('usage', `the signature would replace the list: ${chosen.name}`, 'name another output file');
  for (const path of paths) guardChosenPath(chosen.path, path ?? null);
}

/** The default output, FILE.sig or the like. Throws if that would replace anything but an older signature. */
function defaultOutput(
  { name, path }: TypedPath,
  format: Format,
  items: readonly Item[],
  isClear?: boolean,
): TypedPath {
  const derived = { name: name + EXTENSIONS[format], path: path + EXTENSIONS[format] };
  if (isAmong(derived, items))
    throw new KeysignError(
      'usage',
      `${derived.name} is to be signed, and the signature of ${name} would replace it`,
      'leave the signatures out of the files that you name',
    );
  guardDerivedPath(derived.path, isClear);
  return derived;
}

/** The key is opened once for all the files, and nothing is written until each has its signature. */
export async function sign(caller: Context, files: readonly string[], options: SignFlags): Promise<void> {
  const { key, output, namespace, clear, passphraseFd } = options;
  const name = keyArgument(key);
  refuseConflicts(files, options);
  const readsStdin = files.every((file) => file === '-');
  const context =
    passphraseFd === undefined ? caller : { ...caller, secret: secretFromDescriptor(caller, passphraseFd, readsStdin) };
  const items = await itemsOf(context, files, options);
  const chosen = typedPath(context, output);
  const inputs = [...files, options.sums].map((file) => typedPath(context, file)?.path);
  if (chosen) guardChosen(chosen, items, inputs);

  const lookup = { context, settings: quickSettings(context) };
  const wanted = clear ? 'openpgp' : (options.format ?? (await configuredFormat(lookup.settings)));
  const certificate = options.certificate === undefined ? undefined : resolvePath(context, options.certificate);
  const signer = await prepareSigner(lookup, { name, namedBy: '--key', format: wanted }, certificate);
  const format = wanted ?? naturalFormat(signer);
  const stamper = await chooseStamper(lookup, format, options.timestamp);
  const jobs = items.map((item) => ({
    ...item,
    target: output === undefined && item.place ? defaultOutput(item.place, format, items, clear) : chosen,
  }));

  const signed = [];
  for (const job of jobs) {
    const signOptions = { format, namespace, now: context.clock.now(), signal: context.signal, stamper };
    const text = clear ? await signText(job.payload, signer, signOptions) : null;
    const { armored, fingerprint } = text ?? (await signPayload(job.payload, signer, signOptions));
    signed.push({ ...job, data: text?.message ?? armored, fingerprint });
  }
  for (const { place, list, target, data, fingerprint } of signed) {
    if (list && place) {
      writeFileAtomically(place.path, list);
      inform(context, `wrote ${place.name}`);
    }
    if (!target) return context.streams.write(STDOUT, data);
    writeFileAtomically(target.path, data);
    inform(context, `wrote ${target.name}, signed by ${fingerprint}`);
  }
}
