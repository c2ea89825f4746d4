// Requests to a site's API, and their errors. A reply's text is never quoted, because it could repeat a token.
import { decodeText } from '../../encoding/text.js';
import { formatTime } from '../../encoding/time.js';
import { about, hasCode, KeysignError, malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { type HttpReply, request } from '../../host/http/client.js';
import { overLimit, SITE_LIMIT } from '../../limits.js';
import { together } from './keys.js';
import type { Published } from './site.js';

export type JsonObject = Readonly<Record<string, unknown>>;

export interface Access {
  readonly headers?: Readonly<Record<string, string>>;
  /** The token's header. Set only if the user's own variables name this very site. */
  readonly credentials?: Readonly<Record<string, string>> | undefined;
  /** How a token gets to this site: "set GITLAB_TOKEN". Null where it takes none. */
  readonly tokenAdvice: string | null;
  /** The site chooses the size of a page and names no next one, so a list goes on until a page is empty. */
  readonly endsWithEmptyPage?: boolean;
}

const PER_PAGE = 100;
const MAX_PAGES = 100;
const MAX_KEYS = 1000;
/** A shorter token could occur in any reply by chance. */
const MIN_TOKEN_LENGTH = 12;

/** A URL that is fit to be written into a file: it can hold no secret. `subject` is what gave it. */
export function siteUrl(text: string, subject: string): string {
  const url = URL.canParse(text) ? new URL(text) : null;
  if (!url || !/^https?:$/.test(url.protocol)) throw new KeysignError('usage', `${subject} is not an https URL`);
  if (url.username || url.password || url.search || url.hash)
    throw new KeysignError('usage', `${subject} has a user name, a password or a query in it`, 'leave that out');
  return url.origin + url.pathname.replace(/\/+$/, '');
}

export function fieldsOf(value: unknown): JsonObject {
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value as JsonObject;
  throw malformed('it is not of the form that the site documents');
}

export function textIn(fields: JsonObject, name: string): string {
  const value = fields[name];
  if (typeof value === 'string') return value;
  throw malformed(`an entry has no "${name}"`);
}

export function numberIn({ id }: JsonObject): string {
  if (Number.isSafeInteger(id) && Number(id) > 0) return String(id);
  throw malformed('the account has no number');
}

function parseJson({ body }: HttpReply): unknown {
  try {
    return JSON.parse(decodeText(body));
  } catch {
    throw malformed('it is not JSON');
  }
}

function itemsOf(reply: HttpReply): JsonObject[] {
  const items = parseJson(reply);
  if (!Array.isArray(items)) throw malformed('it is not a list');
  return items.map(fieldsOf);
}

/** Null after the last page. A proxy may strip the Link header, so after a full page the next is requested anyway. */
function nextPage(url: URL, { headers }: HttpReply, mayBeFull: boolean): URL | null {
  const link = /<([^>]*)>[^,<]*;\s*rel="?next\b/.exec(String(headers.link ?? ''))?.[1];
  if (link === undefined) {
    const next = new URL(url);
    next.searchParams.set('page', String(Number(url.searchParams.get('page') ?? 1) + 1));
    return headers['x-next-page'] || (mayBeFull && !headers.link) ? next : null;
  }
  const next = URL.canParse(link, url.href) ? new URL(link, url) : null;
  if (next?.origin === url.origin) return next;
  throw malformed('its next page is on another host');
}

/**
 * Whether a reply with nothing in it means an empty list. It must be plain text from the very URL that was asked, and
 * have a stated end: otherwise a broken connection, or a proxy that answers for a site that is down, would retire keys.
 */
function mayBeEmptyList(asked: URL, { url, headers }: HttpReply): boolean {
  const hasEnd = headers['content-length'] !== undefined || headers['transfer-encoding'] === 'chunked';
  return url === asked.href && hasEnd && /^text\/plain\s*(;|$)/i.test(headers['content-type'] ?? '');
}

export class Api {
  readonly #context: Context;
  readonly #base: string;
  readonly #access: Access;

  constructor(context: Context, base: string, access: Access) {
    this.#context = context;
    this.#base = base;
    this.#access = access;
  }

  get hasToken(): boolean {
    return this.#access.credentials !== undefined;
  }

  /** `what` is what was asked for: "the account octocat". */
  unknown(what: string): KeysignError {
    const message = `${new URL(this.#base).host} does not show ${what}: it does not exist, or is private`;
    return new KeysignError('key-not-found', message, ...this.#advice('if it is private'));
  }

  #advice(purpose: string): string[] {
    const { credentials, tokenAdvice } = this.#access;
    return tokenAdvice && !credentials ? [`${purpose}, ${tokenAdvice}`] : [];
  }

  #statusError({ host }: URL, { status, headers }: HttpReply, what: string): KeysignError {
    if (status === 404 || status === 410) return this.unknown(what);
    const isSpent = headers['x-ratelimit-remaining'] === '0' || headers['retry-after'] !== undefined;
    if (status === 429 || (status === 403 && isSpent)) {
      const reset = Number(headers['x-ratelimit-reset'] ?? headers['ratelimit-reset']);
      const when = reset > this.#context.clock.now() ? `after ${formatTime(reset)}` : 'later';
      const hints = [`try again ${when}`, ...this.#advice('for a higher limit')];
      return new KeysignError('network', `the rate limit of ${host} is used up`, ...hints);
    }
    if (status !== 401 && status !== 403)
      return new KeysignError('network', `${host} answers with status ${status} when it is asked for ${what}`);
    const hints = this.#access.credentials ? ['check that the token is for this site, and has not expired'] : [];
    const message = `${host} refuses to show ${what}, with status ${status}`;
    return new KeysignError('network', message, ...hints, ...this.#advice('if it is private'));
  }

  /** A reply that contains the token is refused, as a name, an address or an error could carry it into the output. */
  #repeatsToken({ body }: HttpReply): boolean {
    const tokens = Object.values(this.#access.credentials ?? {}).map((value) => value.replace(/^Bearer /, ''));
    return tokens.some((token) => token.length >= MIN_TOKEN_LENGTH && body.includes(token));
  }

  async #ask<T>(
    url: URL,
    what: string,
    read: (reply: HttpReply) => T,
    mayBeEmpty?: (asked: URL, reply: HttpReply) => boolean,
  ): Promise<T> {
    const { headers = {}, credentials } = this.#access;
    const reply = await request(this.#context, { url, headers, credentials, maxBytes: SITE_LIMIT.bytes });
    if (reply.status !== 200) throw this.#statusError(url, reply, what);
    try {
      const start = decodeText(reply.body.subarray(0, 4096)).trimStart();
      if (start === '' && !mayBeEmpty?.(url, reply)) throw malformed('it is empty');
      if (start.startsWith('<'))
        throw new KeysignError(
          'malformed',
          'it is a page of HTML, perhaps one for logging in',
          ...this.#advice('if it is private'),
        );
      if (this.#repeatsToken(reply)) throw malformed('it repeats the token');
      return read(reply);
    } catch (error) {
      throw about(`the reply from ${url.host} for ${what}`, error);
    }
  }

  file<T>(path: string, what: string, read: (data: Buffer) => T): Promise<T> {
    return this.#ask(new URL(this.#base + path), what, ({ body }) => read(body));
  }

  /** A file that is empty when there is nothing to list. */
  list<T>(path: string, what: string, read: (data: Buffer) => T): Promise<T> {
    return this.#ask(new URL(this.#base + path), what, ({ body }) => read(body), mayBeEmptyList);
  }

  /** One of several places where a file may be. Null if the site says that it is not there. */
  async fileIfThere<T>(path: string, read: (data: Buffer) => T): Promise<T | null> {
    try {
      return await this.#ask(
        new URL(this.#base + path),
        path,
        ({ body }) => read(body),
        () => true,
      );
    } catch (error) {
      if (hasCode(error, 'key-not-found')) return null;
      throw error;
    }
  }

  json<T>(path: string, what: string, read: (value: unknown) => T): Promise<T> {
    return this.#ask(new URL(this.#base + path), what, (reply) => read(parseJson(reply)));
  }

  /** The keys on every page of a list. */
  async keys(path: string, what: string, read: (item: JsonObject) => Published): Promise<Published> {
    const found: Published[] = [];
    let bytes = 0;
    let next: URL | null = new URL(`${this.#base}${path}?per_page=${PER_PAGE}`);
    for (let pages = 1; next; pages++) {
      const url: URL = next;
      next = await this.#ask(url, what, (reply) => {
        bytes += reply.body.length;
        if (bytes > SITE_LIMIT.bytes) throw overLimit('the list', SITE_LIMIT);
        const items = itemsOf(reply);
        if (pages > MAX_PAGES || found.length + items.length > MAX_KEYS)
          throw new KeysignError('limit', `it has more than ${MAX_KEYS} keys or ${MAX_PAGES} pages, the limit`);
        found.push(...items.map(read));
        return nextPage(url, reply, items.length >= (this.#access.endsWithEmptyPage ? 1 : PER_PAGE));
      });
    }
    return together(found);
  }
}
