// One signer's CMS signatures mostly differ in two places alone: the signed attributes, and the signature's value.
import { DerValue, derChildren, TAG } from '../../encoding/der.js';
import { CMS_OID, parseAttributes, type SignerInfo } from './cms.js';

/** A signature that has been parsed, by which those like it need no parsing but that of their attributes. */
export class Pattern {
  readonly #signer: SignerInfo;
  readonly #attributes: DerValue;
  readonly #signature: DerValue;

  private constructor(signer: SignerInfo, attributes: DerValue, signature: DerValue) {
    this.#signer = signer;
    this.#attributes = attributes;
    this.#signature = signature;
  }

  /**
   * `signer` was parsed from `value`, whose data must not change. Null unless both places state their lengths, for only
   * then does nothing in them bear on how the rest is read.
   */
  static of(value: DerValue, signer: SignerInfo): Pattern | null {
    const [, , , attributes, , signature] = derChildren(value);
    if (!signer.attributes || signer.unsigned || !attributes || signature?.tag !== TAG.octetString) return null;
    return attributes.end === attributes.contentEnd ? new Pattern(signer, attributes, signature) : null;
  }

  #isEqual(data: Buffer, start: number, end: number): boolean {
    return this.#signature.data.compare(data, start, end, start, end) === 0;
  }

  /** The signer in a signature that is the same everywhere else; null for any other. It throws as parsing would. */
  signerIn(data: Buffer): SignerInfo | null {
    const attributes = this.#attributes;
    const signature = this.#signature;
    const isAlike =
      data.length === signature.data.length &&
      this.#isEqual(data, 0, attributes.contentStart) &&
      this.#isEqual(data, attributes.end, signature.contentStart) &&
      this.#isEqual(data, signature.end, data.length);
    if (!isAlike) return null;
    const { names, hash, algorithm } = this.#signer;
    return {
      names,
      hash,
      algorithm,
      signature: data.subarray(signature.contentStart, signature.end),
      attributes: parseAttributes(new DerValue(data, attributes.start, attributes.end), CMS_OID.data),
      unsigned: undefined,
    };
  }
}
