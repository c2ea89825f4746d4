import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BatchParser } from '../../../src/git/objects.js';
import { parseTree } from '../../../src/git/trees.js';
import { commitLinks, splitCommit, splitTag, tagLinks } from '../../../src/history/signed-object.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';

const ID = 'a'.repeat(40);
const HEAD = `tree ${ID}\nparent ${ID}\nauthor A <a@example.com> 1 +0000\ncommitter C <c@example.com> 2 +0000\n`;
const SIGNATURE = '-----BEGIN SSH SIGNATURE-----\nAAAA\n-----END SSH SIGNATURE-----\n';
const HEADER = `gpgsig ${SIGNATURE.trim().replaceAll('\n', '\n ')}\n`;

test('a batch of objects comes back as it went in, however the chunks fall', () =>
  forAll([fc.array(fc.option(bytes({ size: 'medium' }))), fc.integer({ min: 1, max: 200 })], (contents, size) => {
    const stream = Buffer.concat(
      contents.flatMap((data) =>
        data
          ? [Buffer.from(`${ID} blob ${data.length} x y\n`), data, Buffer.from('\n')]
          : [Buffer.from('name missing\n')],
      ),
    );
    const parser = new BatchParser();
    const objects = Array.from({ length: Math.ceil(stream.length / size) }, (_, index) =>
      parser.push(stream.subarray(index * size, (index + 1) * size)),
    ).flat();
    expect([objects.map(({ data }) => data), parser.isBetweenObjects]).toEqual([contents, true]);
  }));

test('the payload of a commit is its bytes without the signature, whatever the message holds', () =>
  forAll([fc.oneof(bytes(), fc.constant(Buffer.from(`\n${HEADER}`)))], (message) => {
    const commit = (middle) => Buffer.concat([Buffer.from(`${HEAD}${middle}\n`), message]);
    expect(splitCommit(commit(HEADER), ID)).toEqual({
      payload: commit(''),
      signature: SIGNATURE,
      email: 'c@example.com',
      time: 2,
    });
    expect([splitCommit(commit(''), ID), commitLinks(commit(HEADER))]).toEqual([null, { tree: ID, parents: [ID] }]);
  }));

test('damaged commits, tags and trees are read or refused', () => {
  const tag = `object ${ID}\ntype commit\ntag v1\ntagger T <t@example.com> 1 +0000\n\nText\n${SIGNATURE}`;
  return forAll(
    [mutated(`${HEAD}${HEADER}\nText\n`, tag, `100644 name\0${'x'.repeat(20)}`.repeat(3))],
    async (data) => {
      for (const parse of [
        () => splitCommit(data, ID),
        () => commitLinks(data),
        () => splitTag(data),
        () => tagLinks(data),
        () => parseTree(data, 40),
      ])
        await resultOrTypedError(parse);
    },
    2000,
  );
});
