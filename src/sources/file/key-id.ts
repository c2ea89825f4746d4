import { parseKeyId } from '../../crypto/openpgp/names.js';

/** `NAME#ID` picks one of the OpenPGP keys that NAME holds. */
export function splitKeyId(text: string): [name: string, keyId: string | null] {
  const mark = text.lastIndexOf('#');
  return mark > 0 && parseKeyId(text.slice(mark + 1)) ? [text.slice(0, mark), text.slice(mark + 1)] : [text, null];
}
