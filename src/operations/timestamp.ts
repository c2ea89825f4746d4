// Gets a token from an RFC 3161 authority. It brings the HTTP client along, so it loads only when an authority is set.
import { parseCertificate } from '../crypto/x509/certificate.js';
import { formatTime, isAhead } from '../encoding/time.js';
import { isUnreadable, KeysignError, malformed, tryParse } from '../errors.js';
import type { Stamper } from '../formats/signature.js';
import { checkToken, encodeRequest, parseToken, tokenInReply } from '../formats/x509/timestamp.js';
import type { Context } from '../host/context.js';
import { request } from '../host/http/client.js';
import { KIB } from '../limits.js';

const MAX_REPLY_BYTES = 256 * KIB;

/**
 * Checks that the token is sound and answers this request. Whether its authority is trusted is the verifier's question.
 */
async function askFor(context: Context, url: URL, signature: Buffer): Promise<Buffer> {
  const { body, nonce } = encodeRequest(signature);
  const reply = await request(context, {
    url,
    method: 'POST',
    headers: { 'content-type': 'application/timestamp-query', accept: 'application/timestamp-reply' },
    body,
    maxBytes: MAX_REPLY_BYTES,
    mayBePlain: true,
  });
  if (reply.status !== 200) throw malformed(`it answered with HTTP status ${reply.status}`);
  const data = tokenInReply(reply.body);
  const token = parseToken(data);
  if (!token.nonce?.equals(nonce)) throw malformed('the token is not the answer to this request: its nonce differs');
  checkToken(
    token,
    signature,
    token.certificates.flatMap((one) => tryParse(() => parseCertificate(one)) ?? []),
  );
  if (isAhead(token.time, context.clock.now()))
    throw malformed(`the token is dated ${formatTime(token.time)}, in the future: check this machine's clock`);
  return data;
}

/** `namedBy` is the option or the setting. A wrong address fails now, before anybody is asked for a PIN or a touch. */
export function stamperAt(context: Context, address: string, namedBy: string): Stamper {
  const url = URL.canParse(address) ? new URL(address) : null;
  if (!url || !['http:', 'https:'].includes(url.protocol))
    throw new KeysignError('usage', `${namedBy} is not an http or https URL`, "give the timestamp authority's address");
  return (signature) =>
    askFor(context, url, signature).catch((error: unknown) => {
      if (!isUnreadable(error)) throw error;
      throw new KeysignError(
        'network',
        `the timestamp authority ${url.host} gave no sound token, so nothing was written: ${error.message}`,
        `try again, or name another authority in ${namedBy}`,
      );
    });
}
