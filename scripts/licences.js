// Gathers the licence of each package that has a file in the build.
import { readdirSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const read = (...parts) => readFileSync(join(...parts), 'utf8').trim();

/** For the packages that come without a licence file. Each takes the package's directory. */
const ELSEWHERE = {
  'assert-plus': (directory) => /^## License\n(.*?)^## /ms.exec(read(directory, 'README.md'))[1].trim(),
  // Its source files name the same authors and licence.
  '@sigstore/verify': (directory) => read(directory, '../core/LICENSE'),
};

const REMARKS = {
  openpgp: ({ version, repository }) => `\
dist/packages/openpgp.cjs is this package's dist/node/openpgp.min.cjs, unchanged. You may replace it with your own build.
Its source is at ${repository.url}, under the tag v${version}.
The licence below builds on the GNU General Public License, version 3, which is in keysign's licences/GPL-3.0.txt.`,
  'node-forge': () => 'Of its two licences, keysign takes it under the BSD one.',
};

function noticeOf(directory) {
  const manifest = JSON.parse(read(directory, 'package.json'));
  const { name, version } = manifest;
  const files = readdirSync(directory).filter((file) => /^(licen[cs]e|copying|notice|copyright)/i.test(file));
  const texts = files.length > 0 ? files.sort().map((file) => read(directory, file)) : [ELSEWHERE[name]?.(directory)];
  if (!texts[0]) throw new Error(`${name} has no licence file: say in scripts/licences.js where its licence is`);
  return [`======== ${name} ${version}`, ...(REMARKS[name] ? [REMARKS[name](manifest)] : []), ...texts].join('\n\n');
}

/** `inputs` are paths from `root`, as esbuild's metafiles have them. */
export function licencesOf(root, inputs) {
  const directories = new Set(inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  const notices = new Set([...directories].map((directory) => noticeOf(resolve(root, directory))));
  return `keysign holds code from these packages.\n\n${[...notices].sort().join('\n\n')}\n`;
}
