// PKCS#11 tokens. Their names are the URIs of RFC 7512.
import type { Source } from '../source.js';

const keys = (): Promise<typeof import('./keys.js')> => import('./keys.js');

/** In the path, where older tools put it, or in the query. */
const PIN_VALUE = /;pin-value=[^;?]*|(?<=:)pin-value=[^;?]*;?|&pin-value=[^&]*|(?<=\?)pin-value=[^&]*&?/gi;

export const tokenSource: Source = {
  kind: 'token',
  reaches: 'device',
  names: {
    includes: (text) => /^pkcs11:/i.test(text),
    secret: {
      attribute: 'pin-value',
      noun: 'PIN',
      prefix: 'pkcs11:',
      remove: (text) => text.replace(PIN_VALUE, '').replace(/\?$/, ''),
    },
    open: async (lookup, { text }, fromFile) => (await keys()).openNamed(lookup, text, fromFile),
    openInSearch: async (lookup, { text }, fromFile, wanted) =>
      (await keys()).openInSearch(lookup, text, fromFile, wanted),
    list: async (lookup, { text }) => (await keys()).listNamed(lookup, text),
  },
  list: async (lookup) => (await keys()).listAll(lookup),
  attest: {
    named: async (lookup, { text }, fromFile, request) =>
      (await import('./evidence.js')).cardEvidence(lookup, text, fromFile, request),
  },
  generate: async (lookup, { text }, request) => (await keys()).generate(lookup, text, request),
};
