// A key file's content with no file: in a variable, or in the key name itself.
import { looksLikeKeyLine } from '../../crypto/ssh/identity.js';
import { KeysignError } from '../../errors.js';
import type { Source } from '../source.js';
import { splitKeyId } from './key-id.js';

function splitVariable(text: string): [variable: string, keyId: string | null] {
  return splitKeyId(text.slice('env:'.length));
}

export const variableSource: Source = {
  kind: 'variable',
  reaches: 'files',
  names: {
    includes: (text) => text.startsWith('env:'),
    parse(context, text) {
      const [variable, keyId] = splitVariable(text);
      if (!/^[A-Za-z_]\w{0,127}$/.test(variable))
        throw new KeysignError('usage', 'env: must be followed by the name of a variable', 'write env:NAME, with no $');
      context.secretVariables.add(variable);
      return { text, keyId };
    },
    async open({ context }, { text }) {
      const [variable, keyId] = splitVariable(text);
      const value = context.env[variable];
      if (value) return { data: Buffer.from(value), origin: { label: `env:${variable}` }, keyId };
      throw new KeysignError(
        'key-not-found',
        `the variable ${variable} is ${value === undefined ? 'not set' : 'empty'}`,
        `export ${variable} with the content of the key file`,
      );
    },
  },
};

export const literalSource: Source = {
  kind: 'literal',
  reaches: 'files',
  names: {
    includes: looksLikeKeyLine,
    parse: (_, text) => ({ text: `key::${text.split('\n', 1)[0]}` }),
    areNeverQuoted: true,
    async open(_, { text }) {
      return { data: Buffer.from(text.slice('key::'.length)), origin: { label: 'the key:: literal' }, keyId: null };
    },
  },
};
