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

test('a large commit is split as a small one is, whether its bulk is in the headers or the message', () => {
  for (const size of [7000, 8192 - HEAD.length - HEADER.length, 9000, 100_000]) {
    const bulk = 'x'.repeat(size);
    for (const [extra, message] of [
      [`mergetag ${bulk}\n \n ${HEADER}`, ''],
      ['', `\n${bulk}\n\n${HEADER}`],
      [`mergetag ${bulk}\n`, `\n${HEADER}`],
    ]) {
      const commit = (middle) => Buffer.from(`${HEAD}${extra}${middle}${message}`);
      const { payload, signature } = splitCommit(commit(HEADER), ID);
      expect([`${payload}`, signature, splitCommit(commit(''), ID)]).toEqual([`${commit('')}`, SIGNATURE, null]);
    }
  }
});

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
