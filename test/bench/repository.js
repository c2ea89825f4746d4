// Signed histories, written straight into a pack.
import { deflateSync } from 'node:zlib';
import { EMAIL, KEYS_CREATED } from './keys.js';
import { signerFor } from './signers.js';
import { digest, join, uint32 } from './wire.js';

const TYPE = { commit: 1, tree: 2 };

function packed(type, content) {
  const header = [(TYPE[type] << 4) | (content.length & 15)];
  for (let rest = content.length >>> 4; rest > 0; rest >>>= 7) {
    header[header.length - 1] |= 0x80;
    header.push(rest & 127);
  }
  return {
    id: digest('sha1', `${type} ${content.length}\0${content}`).toString('hex'),
    entry: join(header, deflateSync(content, { chunkSize: 2048, memLevel: 4, windowBits: 11 })),
  };
}

const EMPTY_TREE = packed('tree', '');
const chains = new Map();

/** Oldest first. A longer history goes on from the shorter ones, so nothing is signed twice. */
async function signedCommits(bench, format, count) {
  const commits = chains.get(format) ?? [];
  chains.set(format, commits);
  const { sign } = await signerFor(bench, format);
  while (commits.length < count) {
    const time = KEYS_CREATED + 600 * (commits.length + 1);
    const person = `Dev <${EMAIL}> ${time} +0000`;
    const parent = commits.length > 0 ? `parent ${commits.at(-1).id}\n` : '';
    const headers = `tree ${EMPTY_TREE.id}\n${parent}author ${person}\ncommitter ${person}\n`;
    const message = `\nMake change ${commits.length}\n\nThe body says why, in about as many words as most commits take.\n`;
    const signature = await sign(headers + message, time);
    commits.push(packed('commit', `${headers}gpgsig ${signature.trimEnd().replaceAll('\n', '\n ')}\n${message}`));
  }
  return commits.slice(0, count);
}

/** Makes a bare repository whose `main` has `count` signed commits. Returns their ids, oldest first. */
export async function signedRepository(bench, cwd, format, count) {
  const commits = await signedCommits(bench, format, count);
  const entries = [...commits.toReversed(), EMPTY_TREE].map(({ entry }) => entry);
  const pack = join('PACK', uint32(2), uint32(entries.length), Buffer.concat(entries));
  bench.run(['git', 'init', '--quiet', '--bare', cwd]);
  bench.run({ words: ['git', 'index-pack', '--stdin'], cwd, input: join(pack, digest('sha1', pack)) });
  bench.run({ words: ['git', 'update-ref', 'refs/heads/main', commits.at(-1).id], cwd });
  return commits.map(({ id }) => id);
}
