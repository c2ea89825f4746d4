// Decrypts with a key on a token. It runs only in the helper process.
//
// RSA is used raw. With a padded mechanism the token would judge the padding, and many report bad padding with the code
// that they use for a fault of their own.
import type * as Pkcs11 from 'pkcs11js';
import { EMPTY, widened } from '../../encoding/bytes.js';
import type { Operations } from './messages.js';
import { attempt } from './native.js';
import type { TokenSession } from './session-objects.js';

export function decryptInSession(
  p: typeof Pkcs11,
  { api, handle: session, objects }: TokenSession,
  { login, key, inputs }: Parameters<Operations['decrypt']>[0],
): Buffer[] {
  const use = key.modulus ? p.CKA_DECRYPT : p.CKA_DERIVE;
  const { handle } = objects.privateKey(key, (found) => objects.attribute(found.handle, use)?.[0] !== 0);
  const wantsPinEachTime = objects.attribute(handle, p.CKA_ALWAYS_AUTHENTICATE)?.[0];

  function rawRsa(input: Buffer): Buffer {
    api.C_DecryptInit(session, { mechanism: p.CKM_RSA_X_509 }, handle);
    if (login && wantsPinEachTime) api.C_Login(session, p.CKU_CONTEXT_SPECIFIC, login.pin);
    return widened(api.C_Decrypt(session, input, Buffer.alloc(input.length)), input.length);
  }

  function sharedSecret(point: Buffer): Buffer {
    const length = (point.length - 1) / 2;
    const parameter: Pkcs11.ECDH1 = { type: p.CK_PARAMS_EC_DH, kdf: p.CKD_NULL, publicData: point };
    const secret = api.C_DeriveKey(session, { mechanism: p.CKM_ECDH1_DERIVE, parameter }, handle, [
      { type: p.CKA_CLASS, value: p.CKO_SECRET_KEY },
      { type: p.CKA_KEY_TYPE, value: p.CKK_GENERIC_SECRET },
      { type: p.CKA_VALUE_LEN, value: length },
      { type: p.CKA_TOKEN, value: false },
      { type: p.CKA_SENSITIVE, value: false },
      { type: p.CKA_EXTRACTABLE, value: true },
    ]);
    try {
      const [{ value = EMPTY } = {}] = api.C_GetAttributeValue(session, secret, [{ type: p.CKA_VALUE }]);
      return widened(value, length);
    } finally {
      attempt(() => api.C_DestroyObject(session, secret));
    }
  }

  return inputs.map(key.modulus ? rawRsa : sharedSecret);
}
