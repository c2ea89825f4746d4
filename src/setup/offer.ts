// Lets a person choose among the keys within reach, or have one made.

import { basename } from 'node:path';
import { emailOf } from '../crypto/openpgp/names.js';
import { printable } from '../encoding/escape.js';
import { foldCase } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { type GivenSecret, STDIN } from '../host/context.js';
import { expandHome } from '../host/files/paths.js';
import { statIfVisible } from '../host/files/reading.js';
import { askOnConsole } from '../host/prompt/prompt.js';
import { newSecret, secretFromValue } from '../host/prompt/secrets.js';
import { generateKey } from '../keys/generate.js';
import { allEntries, type KeyEntry } from '../keys/inventory.js';
import { sourceOfKind } from '../keys/name-forms.js';
import { runBoth } from './hints.js';

/** keysign expands the `~` itself, so this can be pasted into a shell that does not. */
const NEW_KEY = '~/.ssh/keysign';
const NAME_ONE = 'name one: keysign setup KEY; to see the keys within reach, run: keysign key list';
/** The least likely first. */
const USUAL_NAMES = ['id_rsa', 'id_ecdsa_sk', 'id_ecdsa', 'id_ed25519_sk', 'id_ed25519', 'keysign'];

function choiceFor({ name, error, source, type, fingerprint, comment }: KeyEntry): { name: string; label: string }[] {
  if (!name || error) return [];
  const title = sourceOfKind(source)?.title;
  return [{ name, label: [title ? `${fingerprint} in ${title}` : name, type, comment].filter(Boolean).join('  ') }];
}

/** A key that carries the user's address is the likeliest, and next one with a name that ssh tries by itself. */
function likeliestFirst(entries: readonly KeyEntry[], userId: string): KeyEntry[] {
  const email = foldCase(emailOf(userId) ?? '');
  const score = ({ name, comment }: KeyEntry): number =>
    (foldCase(comment ?? '')
      .split(/[\s<>,]+/)
      .includes(email)
      ? 10
      : 0) + USUAL_NAMES.indexOf(basename(name ?? '', '.pub'));
  return entries.toSorted((a, b) => score(b) - score(a));
}

/** The name of the key, and the passphrase if it has just been given one. */
export async function offerKeys(
  lookup: Lookup,
  userId: string,
  dryRun: boolean,
): Promise<{ name: string; secret?: GivenSecret }> {
  const { context } = lookup;
  const terminal = context.streams.isTerminal(STDIN) ? context.terminal() : null;
  if (!terminal)
    throw new KeysignError(
      'usage',
      'no key is named, and there is no terminal to choose one on',
      NAME_ONE,
      ...runBoth(context, `keysign key generate ${NEW_KEY}`, `keysign setup ${NEW_KEY}`, 'to make a key'),
    );
  const found = likeliestFirst(await allEntries(lookup), userId).flatMap(choiceFor);
  let target = NEW_KEY;
  for (let count = 2; statIfVisible(expandHome(context, target)); count++) target = `${NEW_KEY}-${count}`;
  const choices = [...found, { name: null, label: `make a new Ed25519 key, in ${target}` }];
  terminal.write(
    `Which key should git sign with?\n${choices.map(({ label }, index) => `  ${index + 1}  ${printable(label)}\n`).join('')}`,
  );
  for (;;) {
    const answer = await askOnConsole(context, NAME_ONE, (signal) =>
      terminal.ask('Enter a number, or nothing for 1: ', signal),
    );
    if (answer === null) throw new KeysignError('cancelled', 'no key was chosen, so nothing was changed');
    const choice = choices[Number(answer.trim() || '1') - 1];
    if (choice?.name) return { name: choice.name };
    if (!choice) continue;
    if (dryRun)
      throw new KeysignError('usage', 'a dry run makes no key', `to make it, run: keysign key generate ${target}`);
    const passphrase = await newSecret(context, { kind: 'passphrase', subject: target });
    const secret = secretFromValue('the new passphrase', passphrase);
    await generateKey({ ...lookup, context: { ...context, secret } }, { target, format: 'ssh', userId });
    terminal.write(`made ${target}\n`);
    return { name: target, secret };
  }
}
