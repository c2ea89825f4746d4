// The library. What is exported here is a promise to callers; nothing else in src/ is.
export type { HashName } from './crypto/algorithms.js';
export type { PublicKey } from './crypto/public-key.js';
export type { Certificate, Format, Signer, SignRequest } from './crypto/signer.js';
export { type ErrorCode, KeysignError } from './errors.js';
export type { Signature } from './formats/signature.js';
export type { Payload } from './host/payload.js';
export { type AuditOptions, audit } from './library/audit.js';
export { importKey, importPublicKey, type KeyOptions, resolveKey, sshPublicKey } from './library/keys.js';
export { type SignOptions, sign } from './library/sign.js';
export {
  createTrust,
  type LoadTrustOptions,
  loadTrust,
  type Trust,
  type VerifyOptions,
  verify,
  verifyAll,
} from './library/verify.js';
export type { AuditReport } from './team/audit-report.js';
export type { SigstoreFacts, Status, Verdict } from './trust/verdict.js';
