// PKCS#11 URIs: RFC 7512. A URI may hold a PIN, so no error here quotes any of its text.
import { percentUnescape } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';

const LIBRARY = ['library-manufacturer', 'library-description', 'library-version'] as const;
const SLOT = ['slot-manufacturer', 'slot-description', 'slot-id'] as const;
const TOKEN = ['model', 'manufacturer', 'serial', 'token'] as const;
/** Together these tell where a token is and which one it is. */
export const PLACE_ATTRIBUTES: readonly PlaceAttribute[] = [...LIBRARY, ...SLOT, ...TOKEN];
const PATH: readonly string[] = [...PLACE_ATTRIBUTES, 'id', 'object', 'type'];
const QUERY = ['module-path', 'module-name', 'pin-value', 'pin-source', 'x-hash'] as const;
const TYPES = ['private', 'public', 'cert'];

export type PlaceAttribute = (typeof LIBRARY | typeof SLOT | typeof TOKEN)[number];
export type TokenAddress = Readonly<Record<PlaceAttribute, string>>;

/** Each value is decoded text, except `id`, which is hex. */
export type TokenUri = Readonly<
  Partial<Record<PlaceAttribute | 'id' | 'object' | 'type' | (typeof QUERY)[number], string>>
>;

function invalid(what: string): KeysignError {
  return new KeysignError(
    'usage',
    `the PKCS#11 URI ${what}`,
    'write ; & ? and % inside a value as %3B %26 %3F and %25; to see the URIs within reach, run: keysign key list',
  );
}

function decode(name: string, text: string): string {
  if (/%(?![0-9a-f]{2})/i.test(text)) throw invalid(`has a % in ${name} that two hex digits do not follow`);
  const value = percentUnescape(Buffer.from(text)).toString(name === 'id' ? 'hex' : 'utf8');
  if (name === 'slot-id' && !/^\d+$/.test(value)) throw invalid('has a slot-id that is not a decimal number');
  if (name === 'library-version' && !/^\d+(\.\d+)?$/.test(value))
    throw invalid('has a library-version that is not MAJOR.MINOR');
  if (name === 'type' && !TYPES.includes(value)) throw invalid('has a type that is not private, public or cert');
  if (name === 'module-name' && !/^[\w.+-]+$/.test(value)) throw invalid('has a module-name that is not a plain name');
  if (name === 'x-hash' && !/^sha(256|384|512)$/.test(value))
    throw invalid('has an x-hash that is not sha256, sha384 or sha512');
  if (name === 'slot-id') return BigInt(value).toString();
  return name === 'library-version' ? `${value}.0`.split('.', 2).map(Number).join('.') : value;
}

export function parseTokenUri(text: string): TokenUri {
  const [path = '', ...query] = text.slice('pkcs11:'.length).split('?');
  if (/pin-value=[^&]*&(&|$)/i.test(text)) throw invalid('has a & at the end of its PIN');
  const uri: Record<string, string> = {};
  const parts = [
    ...path.split(';').map((part) => [part, true] as const),
    ...query
      .join('?')
      .split('&')
      .map((part) => [part, false] as const),
  ];
  for (const [part, inPath] of parts.filter(([content]) => content !== '')) {
    const equals = part.indexOf('=');
    if (equals < 1) throw invalid('has a part that is not NAME=VALUE');
    const name = part.slice(0, equals).trim().toLowerCase();
    // Older tools put the query's attributes in the path, and people still copy that.
    if (!(QUERY as readonly string[]).includes(name) && !(inPath && PATH.includes(name))) {
      // What follows a PIN may be the rest of that PIN, and a part of a PIN would cost a try.
      if (!inPath && !PATH.includes(name) && (name.startsWith('x-') || !('pin-value' in uri))) continue;
      throw invalid(
        /pin/i.test(text)
          ? 'has an attribute that is unknown or out of place'
          : `has the attribute "${name}", which is unknown or out of place`,
      );
    }
    if (/pin-value=/i.test(part.slice(equals)))
      throw invalid('has pin-value inside another attribute: it follows a ?, or a & after that');
    if (name in uri) throw invalid(`gives ${name} twice`);
    if (!inPath && /;[a-z-]+=/.test(part)) throw invalid('has a ; after the ?, where & separates the attributes');
    uri[name] = decode(name, part.slice(equals + 1));
  }
  if ('pin-value' in uri && 'pin-source' in uri) throw invalid('gives both pin-value and pin-source');
  return uri;
}

/** The URI with no PIN in it, in the order that p11tool prints. */
export function encodeTokenUri(uri: TokenUri): string {
  const encode = (name: string, value: string): string =>
    name === 'id'
      ? value.toUpperCase().replace(/../g, '%$&')
      : encodeURIComponent(value).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16)}`);
  const given = (names: readonly string[]): string[] =>
    names.flatMap((name) => {
      const value = uri[name as keyof TokenUri];
      return value === undefined ? [] : [`${name}=${encode(name, value)}`];
    });
  const query = given(['module-path', 'module-name', 'x-hash']).join('&').replaceAll('%2F', '/');
  return `pkcs11:${given(PATH).join(';')}${query ? `?${query}` : ''}`;
}

export function matchesPlace(uri: TokenUri, place: TokenAddress): boolean {
  return PLACE_ATTRIBUTES.every((name) => (uri[name] ?? place[name]) === place[name]);
}

/** p11-kit's proxy puts its own library and slots in front of the modules'. */
export function namesLibraryOrSlot(uri: TokenUri): boolean {
  return [...LIBRARY, ...SLOT].some((name) => name in uri);
}
