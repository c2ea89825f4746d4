// The exchange of CMP messages over HTTP (RFC 6712), with the checks of RFC 9483 section 3.5 and the polling of its
// section 4.4. No response leaves this file unless it has passed those checks.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { NAME_KIND } from '../crypto/x509/names.js';
import { der } from '../encoding/der.js';
import { KeysignError, malformed, orError } from '../errors.js';
import type { Context } from '../host/context.js';
import { secondsFor } from '../host/deadline.js';
import { type HttpReply, request } from '../host/http/client.js';
import { inform } from '../host/report.js';
import { KIB } from '../limits.js';
import type { MessageProtection } from './protection.js';
import { encodeMessage, pollBody } from './requests.js';
import { type CmpResponse, NO_REQUEST_ID, parseResponse, type ResponseBody } from './responses.js';

const MEDIA_TYPE = 'application/pkixcmp';
const MAX_RESPONSE_BYTES = 256 * KIB;
const NONCE_BYTES = 16;
const POLLING_SECONDS = 600;
/** Together with the deadline, this bounds the number of polls. */
const SHORTEST_PAUSE_SECONDS = 1;

/** A server may send a CMP error under any HTTP status. */
function isCmp({ headers }: HttpReply): boolean {
  return headers['content-type']?.toLowerCase().startsWith(MEDIA_TYPE) ?? false;
}

function isDelay(body: ResponseBody): boolean {
  return body.type === 'pollRep' || (body.type !== 'pkiConf' && body.status === 'waiting');
}

/** Null if the body is no refusal. */
function reasonForRefusal(body: ResponseBody): string | null {
  const isRefusal = body.type === 'error' ? !isDelay(body) : body.type === 'cp' && body.status === 'rejection';
  return isRefusal && 'reason' in body ? body.reason || 'it gives no reason' : null;
}

export class CmpTransaction {
  /** What the responses have enclosed, apart from those to polls that were put off. It is not verified. */
  readonly extraCerts: Buffer[] = [];
  readonly #context: Context;
  readonly #url: URL;
  readonly #protection: MessageProtection;
  readonly #id = randomBytes(NONCE_BYTES);
  readonly #seconds: number;
  /** By `performance.now()`. */
  readonly #endsAt: number;
  #last: CmpResponse | null = null;
  #hasPaused = false;

  constructor(context: Context, url: URL, protection: MessageProtection) {
    this.#context = context;
    this.#url = url;
    this.#protection = protection;
    this.#seconds = secondsFor(context, { seconds: POLLING_SECONDS });
    this.#endsAt = performance.now() + this.#seconds * 1000;
  }

  /** Sends a request, and polls until its final response comes, which must be of this type. A refusal is thrown. */
  async ask<Type extends 'cp' | 'pkiConf'>(body: Buffer, type: Type): Promise<Extract<ResponseBody, { type: Type }>> {
    const nonce = randomBytes(NONCE_BYTES);
    let response = await this.#exchange(body, nonce, nonce);
    if (response.body.type === 'pollRep') throw this.unsound('it answers a poll, and none was sent');
    const first = response;
    for (let polls = 0; isDelay(response.body); polls++) {
      if (polls > 0) await this.#pause(response.body);
      const requestId = 'requestId' in response.body ? response.body.requestId : NO_REQUEST_ID;
      response = await this.#exchange(pollBody(requestId), randomBytes(NONCE_BYTES), nonce);
    }
    if (response.body.type !== type) throw this.unsound(`it is a ${response.body.type} message, where ${type} is due`);
    for (const { extraCerts } of new Set([first, response])) this.extraCerts.push(...extraCerts);
    return response.body as Extract<ResponseBody, { type: Type }>;
  }

  unsound(fault: string, ...hints: string[]): KeysignError {
    return new KeysignError('network', `the answer from ${this.#url.host} is not accepted: ${fault}`, ...hints);
  }

  /** `delayedNonce` is that of the request which a poll is about. The final response may repeat either nonce. */
  async #exchange(body: Buffer, nonce: Buffer, delayedNonce: Buffer): Promise<CmpResponse> {
    const header = {
      recipient: this.#last?.sender.raw ?? der(NAME_KIND.directory, this.#protection.recipient),
      time: this.#context.clock.now(),
      transactionId: this.#id,
      senderNonce: nonce,
      recipientNonce: this.#last?.senderNonce ?? null,
    };
    const response = await this.#post(await encodeMessage(header, body, this.#protection));
    const refusal = reasonForRefusal(response.body);
    const fault = orError(() => this.#check(response, isDelay(response.body) ? [nonce] : [nonce, delayedNonce]));
    if (fault) {
      const claim = refusal === null ? '' : `; unverified, it is a refusal: ${refusal}`;
      throw this.unsound(fault.message + claim, ...fault.hints);
    }
    if (refusal !== null) throw new KeysignError('denied', `${this.#url.host} has refused: ${refusal}`);
    this.#last = response;
    return response;
  }

  async #post(message: Buffer): Promise<CmpResponse> {
    // The client may send it again. That is harmless, as a server takes each transaction id and nonce only once.
    const reply = await request(this.#context, {
      url: this.#url,
      method: 'POST',
      headers: { 'content-type': MEDIA_TYPE, accept: MEDIA_TYPE },
      body: message,
      maxBytes: MAX_RESPONSE_BYTES,
      mayBePlain: true,
      isAnswer: isCmp,
    });
    if (!isCmp(reply))
      throw this.unsound(
        reply.status === 200 ? `its content type is not ${MEDIA_TYPE}` : `it has HTTP status ${reply.status}`,
        "check --server, which must be the whole URL of the authority's CMP service",
      );
    const response = orError(() => parseResponse(reply.body));
    if (response instanceof KeysignError) throw this.unsound(response.message);
    return response;
  }

  #check(response: CmpResponse, nonces: readonly Buffer[]): undefined {
    const { protection, transactionId, senderNonce, recipientNonce } = response;
    if (!protection) throw malformed('it is not protected');
    this.#protection.verify({ ...response, protection });
    if (!transactionId?.equals(this.#id)) throw malformed('it belongs to another transaction');
    if (!nonces.some((nonce) => recipientNonce?.equals(nonce)))
      throw malformed("it does not repeat the request's nonce");
    if ((senderNonce?.length ?? 0) < NONCE_BYTES) throw malformed('its own nonce is missing or too short');
  }

  async #pause(delay: ResponseBody): Promise<void> {
    const seconds = Math.max(delay.type === 'pollRep' ? delay.seconds : 0, SHORTEST_PAUSE_SECONDS);
    const why = 'reason' in delay && delay.reason ? `: ${delay.reason}` : '';
    const { host } = this.#url;
    if (performance.now() + seconds * 1000 > this.#endsAt)
      throw new KeysignError(
        'timeout',
        `${host} asks to wait ${seconds} s more, which is past the limit of ${this.#seconds} s in all${why}`,
        'to wait longer, set KEYSIGN_TIMEOUT to a number of seconds, and ask again',
      );
    if (!this.#hasPaused) inform(this.#context, `waiting for ${host}, for up to ${this.#seconds} s${why}`);
    this.#hasPaused = true;
    await sleep(seconds * 1000, null, { signal: this.#context.signal });
  }
}
