// Turns the token helper's failures into messages. Only a transient failure gets the hint to touch or replug the token.
import { KeysignError } from '../../errors.js';
import { spendingNoTry } from '../device-secret.js';
import type { Operations } from './messages.js';

function device(text: string, ...hints: string[]): KeysignError {
  return new KeysignError('device', text, ...hints);
}

function removed(subject: string): KeysignError {
  return device(`${subject} was removed`, 'plug it in, and try again');
}

function unusableKey(subject: string, text: string, hint: string): KeysignError {
  return new KeysignError('key-unusable', `the key on ${subject} ${text}`, hint);
}

export function mayNotSign(subject: string): KeysignError {
  return unusableKey(subject, 'is not allowed to sign', 'name a signing key; on a PIV card, that is id=%02 or id=%01');
}

export function makesNoKeys(subject: string, reason: string): KeysignError {
  return device(
    `${subject} does not let keysign make keys (${reason})`,
    "make the key with its maker's tool; for a YubiKey, run: ykman piv keys generate 9c public.pem",
  );
}

export function pinLocked(subject: string): KeysignError {
  return new KeysignError(
    'device',
    `the PIN of ${subject} is locked`,
    'unlock it with the PUK or the SO PIN: pkcs11-tool --unlock-pin',
  );
}

function explainAny(subject: string, failure: string, detail: string): KeysignError {
  switch (failure) {
    case 'no-addon':
      return new KeysignError(
        'unsupported',
        'PKCS#11 keys need the package pkcs11js, which is not installed or not compiled',
        // Installing pkcs11js by itself would not do: Node finds keysign's own copy first, even if it is not compiled.
        'install a C++ compiler, make and Python, then keysign again: npm install -g --allow-scripts=pkcs11js TARBALL',
      );
    case 'no-module':
      return device(
        `cannot load ${subject}: ${detail}`,
        "name the token's module with ?module-path= in the URI, or in keysign.pkcs11Module",
      );
    case 'last-try':
      return new KeysignError(
        'no-passphrase',
        `${subject} has one try left, which keysign keeps for a PIN that is typed`,
        'sign once in a terminal, with no stored PIN; the right PIN restores the tries',
      );
    case 'no-key':
      return new KeysignError(
        'key-not-found',
        `${subject} has no private key that fits the URI`,
        'to see its keys, run: keysign key list',
      );
    case 'several-keys':
      return new KeysignError(
        'key-unusable',
        `${subject} has several private keys with the same id`,
        'give each key pair an id of its own',
      );
    case 'exists':
      return new KeysignError(
        'usage',
        `${subject} already has an object with that id or label`,
        'choose another object= or id=',
      );
    case 'CKR_PIN_INCORRECT':
    case 'CKR_PIN_INVALID':
      return new KeysignError(
        'wrong-passphrase',
        `wrong PIN for ${subject}`,
        'the token counts wrong tries, so keysign does not try again',
      );
    case 'pin-length':
      return new KeysignError(
        'wrong-passphrase',
        `wrong PIN for ${subject}`,
        detail ? `its PINs are ${detail} bytes long, so this one was not sent` : 'it takes no PIN of that length',
      );
    case 'CKR_PIN_LOCKED':
      return pinLocked(subject);
    case 'CKR_PIN_EXPIRED':
      return device(`the PIN of ${subject} has expired`, 'to change it, run: pkcs11-tool --change-pin');
    case 'CKR_TOKEN_NOT_PRESENT':
      return spendingNoTry(removed(subject));
    case 'CKR_DEVICE_REMOVED':
    case 'CKR_SESSION_CLOSED':
    case 'CKR_SESSION_HANDLE_INVALID':
      return removed(subject);
    case 'CKR_USER_PIN_NOT_INITIALIZED':
      return device(`${subject} has no PIN yet`, 'to give it one, run: pkcs11-tool --init-pin');
    case 'CKR_USER_ANOTHER_ALREADY_LOGGED_IN':
    case 'CKR_SESSION_COUNT':
      return device(`${subject} is taken by another program (${failure})`, 'close that program, and try again');
    case 'CKR_TOKEN_NOT_RECOGNIZED':
      return device(`the module does not know ${subject}`, "name its maker's module in keysign.pkcs11Module");
    case 'CKR_DEVICE_MEMORY':
      return device(`${subject} is full`, 'to make room, run: pkcs11-tool --delete-object');
    case 'CKR_DEVICE_ERROR':
    case 'CKR_FUNCTION_FAILED':
    case 'CKR_GENERAL_ERROR':
      return device(`${subject} failed: ${failure}`, 'if it wanted a touch, try again; else unplug it and plug it in');
    default:
      return device(`${subject} refused: ${failure}`, "its module's manual says what that code means");
  }
}

function explainSigning(subject: string, failure: string, detail: string): KeysignError | null {
  switch (failure) {
    case 'not-allowed':
    case 'CKR_KEY_FUNCTION_NOT_PERMITTED':
      return mayNotSign(subject);
    case 'no-mechanism':
      return unusableKey(subject, 'is bound to mechanisms other than PKCS#1 v1.5, ECDSA and EdDSA', 'name another key');
    case 'other-hash':
      return unusableKey(subject, `signs only with ${detail}`, `add x-hash=${detail} to the URI, after a ? or a &`);
    case 'too-long':
      return unusableKey(
        subject,
        'hashes the data itself, and this is too much to send it',
        'sign as SSH or X.509, which send it little however large the file is',
      );
    case 'CKR_MECHANISM_INVALID':
    case 'CKR_KEY_TYPE_INCONSISTENT':
    case 'CKR_KEY_SIZE_RANGE':
    case 'CKR_FUNCTION_NOT_SUPPORTED':
      return device(`${subject} cannot sign with such a key (${failure})`, 'use another type of key');
    case 'CKR_DATA_INVALID':
    case 'CKR_DATA_LEN_RANGE':
      return unusableKey(
        subject,
        `does not take a digest of this hash (${failure})`,
        'name the one that it takes in the URI, after a ? or a &: x-hash=sha512',
      );
    case 'untouched':
      return spendingNoTry(device(`${subject} did not allow the signature`, 'if it blinked, try again and touch it'));
    case 'CKR_FUNCTION_CANCELED':
    case 'CKR_FUNCTION_REJECTED':
      return spendingNoTry(new KeysignError('cancelled', `the signature was declined on ${subject}`));
    default:
      return null;
  }
}

function explainDecrypting(subject: string, failure: string): KeysignError | null {
  switch (failure) {
    case 'not-allowed':
    case 'CKR_KEY_FUNCTION_NOT_PERMITTED':
      return unusableKey(
        subject,
        'is not allowed to decrypt',
        'name one that is, such as id=%03 on a PIV card; to make one, run: keysign key generate --decrypt URI',
      );
    case 'CKR_MECHANISM_INVALID':
    case 'CKR_FUNCTION_NOT_SUPPORTED':
      return unusableKey(
        subject,
        `offers neither raw RSA nor ECDH (${failure})`,
        "decrypt with the token maker's tool",
      );
    default:
      return null;
  }
}

function explainGenerating(subject: string, failure: string): KeysignError | null {
  switch (failure) {
    case 'CKR_FUNCTION_NOT_SUPPORTED':
    case 'CKR_TOKEN_WRITE_PROTECTED':
    case 'CKR_SESSION_READ_ONLY':
    case 'CKR_USER_TYPE_INVALID':
    case 'CKR_USER_NOT_LOGGED_IN':
    case 'CKR_ACTION_PROHIBITED':
    case 'CKR_ATTRIBUTE_TYPE_INVALID':
      return makesNoKeys(subject, failure);
    case 'CKR_MECHANISM_INVALID':
    case 'CKR_CURVE_NOT_SUPPORTED':
    case 'CKR_DOMAIN_PARAMS_INVALID':
    case 'CKR_KEY_SIZE_RANGE':
      return device(`${subject} does not make this type of key (${failure})`, 'choose another with --type');
    case 'CKR_ATTRIBUTE_VALUE_INVALID':
    case 'CKR_TEMPLATE_INCOMPLETE':
    case 'CKR_TEMPLATE_INCONSISTENT':
      return device(
        `${subject} does not make such a key (${failure})`,
        "choose another --type or id=, or use its maker's tool",
      );
    default:
      return null;
  }
}

/** One code means different things after different calls. */
export function explain(subject: string, operation: keyof Operations, failure: string, detail: string): KeysignError {
  return (
    (operation === 'sign' ? explainSigning(subject, failure, detail) : null) ??
    (operation === 'decrypt' ? explainDecrypting(subject, failure) : null) ??
    (operation === 'generate' ? explainGenerating(subject, failure) : null) ??
    explainAny(subject, failure, detail)
  );
}
