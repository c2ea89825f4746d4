// TSS2 key files: draft-bottomley-tpm2-keys.

import {
  HANDLE,
  isPersistent,
  type PublicArea,
  parsePublicArea,
  sized,
  TpmReader,
} from '../../crypto/tpm/structures.js';
import { encodeArmor } from '../../encoding/armor.js';
import { uint32 } from '../../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derContent,
  derInteger,
  derMember,
  derOid,
  derSequence,
  parseDerSequence,
  TAG,
} from '../../encoding/der.js';
import { malformed, unsupported } from '../../errors.js';
import { parsePolicy, type TpmPolicy } from './policy.js';

const OID = { loadable: '6781050a0103', importable: '6781050a0104', sealed: '6781050a0105', oldLoadable: '6781050a02' };
const FIELD = { emptyAuth: 0xa0, policy: 0xa1, secret: 0xa2, description: 0xa4, rsaParent: 0xa5 };
const OLD_FIELD = { parent: 0xa1, publicPart: 0xa2, policy: 0xa3 };

export interface TpmKeyFile {
  /** The file's claim that the key has no password. Some tools get it wrong. */
  readonly emptyAuth: boolean;
  readonly description: string | null;
  /** A hierarchy, whose standard primary key is the parent, or a persistent key. */
  readonly parent: number;
  readonly rsaParent: boolean;
  readonly publicArea: PublicArea;
  readonly privatePart: Buffer;
  /** Set for a key that must be imported first. */
  readonly importSecret: Buffer | null;
  readonly policy: TpmPolicy | null;
  /** The old type, whose primary key may lack fixedTPM and fixedParent. */
  readonly isOld: boolean;
}

function unwrapSized(value: DerValue | undefined): Buffer {
  const reader = new TpmReader(derContent(value, TAG.octetString), 'the TPM key');
  const content = reader.sized();
  reader.end();
  return content;
}

/** Some tools write a persistent handle as a negative number, so the sign is not looked at. */
function parseParent(content: Buffer): number {
  if (content.length === 0 || content.length > 5) throw malformed("the TPM key's parent is not a handle");
  const parent = content.readUIntBE(0, content.length) || HANDLE.owner;
  const hierarchies: number[] = [HANDLE.owner, HANDLE.endorsement, HANDLE.platform, HANDLE.null];
  if (parent < 2 ** 32 && (isPersistent(parent) || hierarchies.includes(parent))) return parent;
  throw malformed("the TPM key's parent is neither a hierarchy nor a persistent handle");
}

function tagged(members: readonly DerValue[], field: number): DerValue | undefined {
  const member = derMember(members, field);
  return member && derChildren(member, field)[0];
}

type Parts = Record<'parent' | 'publicPart' | 'privatePart' | 'policy' | 'secret', DerValue | undefined>;

/** The first layout tags everything but the private part, and gives the tags other meanings. */
function partsOf(members: readonly DerValue[], isOld: boolean): Parts {
  const bare = members.slice(1).filter(({ tag }) => tag < FIELD.emptyAuth);
  if (isOld && bare.length === 1)
    return {
      parent: tagged(members, OLD_FIELD.parent),
      publicPart: tagged(members, OLD_FIELD.publicPart),
      privatePart: bare[0],
      policy: tagged(members, OLD_FIELD.policy),
      secret: undefined,
    };
  const [parent, publicPart, privatePart] = bare;
  return {
    parent,
    publicPart,
    privatePart,
    policy: tagged(members, FIELD.policy),
    secret: tagged(members, FIELD.secret),
  };
}

export function parseTpmKeyFile(data: Buffer): TpmKeyFile {
  const members = parseDerSequence(data);
  const oid = derContent(members[0], TAG.oid).toString('hex');
  if (!Object.values(OID).includes(oid)) throw unsupported('it is not a kind of TPM key file that keysign knows');
  const optional = (field: number, tag: number): Buffer | null =>
    derMember(members, field) ? derContent(tagged(members, field), tag) : null;
  const isOld = oid === OID.oldLoadable;
  const { parent, publicPart, privatePart, policy, secret } = partsOf(members, isOld);
  if (oid === OID.importable && !secret)
    throw malformed('the TPM key is importable, and has no secret to import it with');
  return {
    emptyAuth: Boolean(optional(FIELD.emptyAuth, TAG.boolean)?.[0]),
    description: optional(FIELD.description, TAG.utf8String)?.toString() ?? null,
    parent: isOld && !parent ? HANDLE.owner : parseParent(derContent(parent, TAG.integer)),
    rsaParent: Boolean(optional(FIELD.rsaParent, TAG.boolean)?.[0]),
    publicArea: parsePublicArea(unwrapSized(publicPart)),
    privatePart: unwrapSized(privatePart),
    importSecret: secret ? unwrapSized(secret) : null,
    policy: policy ? parsePolicy(derChildren(policy)) : null,
    isOld,
  };
}

/** A loadable key. It has none of the newer fields, which OpenSSL's provider does not read. */
export function encodeTpmKeyFile({
  emptyAuth,
  parent,
  publicArea,
  privatePart,
}: Pick<TpmKeyFile, 'emptyAuth' | 'parent' | 'publicArea' | 'privatePart'>): string {
  const data = derSequence(
    derOid(OID.loadable),
    // Written even when false: OpenSSL's provider takes its absence for true.
    der(FIELD.emptyAuth, der(TAG.boolean, Buffer.of(emptyAuth ? 0xff : 0))),
    derInteger(uint32(parent)),
    der(TAG.octetString, sized(publicArea.bytes)),
    der(TAG.octetString, sized(privatePart)),
  );
  return encodeArmor('TSS2 PRIVATE KEY', data);
}
