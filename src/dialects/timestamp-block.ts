/** OpenTimestamps appends a block to a commit's signature, which gpg and ssh-keygen pass over. */
export async function withoutTimestamp(signature: Buffer): Promise<Buffer> {
  if (!signature.includes('OPENTIMESTAMPS')) return signature;
  const { withoutTimestampBlock } = await import('../history/signed-object.js');
  return Buffer.from(withoutTimestampBlock(signature.toString('latin1')), 'latin1');
}
