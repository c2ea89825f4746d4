// `keysign log` over long histories.
import { fileURLToPath } from 'node:url';
import { FORMATS } from './keys.js';
import { expectMatches, KEYSIGN, number, printHeading, printRatio, quantile, scaled } from './measure.js';
import { signedRepository } from './repository.js';
import { signerFor } from './signers.js';

const FLOOR = fileURLToPath(new URL('floor.js', import.meta.url));
const SHORT = scaled(10_000, 10);
const STOCK_SAMPLE = scaled(25, 5);

export async function floorFor(bench, format) {
  const { publicKey } = await signerFor(bench, format);
  return ['node', FLOOR, format.name, bench.write('floor.pem', publicKey.export({ type: 'spki', format: 'pem' }))];
}

async function keysignLog(bench, format, count) {
  const cwd = `history-${format.name}-${count}`;
  await signedRepository(bench, cwd, format, count);
  return bench.watchMemory({ words: [KEYSIGN, 'log'], cwd, after: expectMatches(/^\w{7} {2}good /gm, count) });
}

async function timeShort(bench, format) {
  const log = await keysignLog(bench, format, SHORT);
  const [ours, floor, stock] = bench.time(
    [
      log,
      { words: await floorFor(bench, format), cwd: log.cwd, after: expectMatches(/^good$/gm, SHORT) },
      {
        words: ['git', 'log', '--format=%G?', `-${STOCK_SAMPLE}`],
        cwd: log.cwd,
        weight: SHORT / STOCK_SAMPLE,
        after: expectMatches(/^G$/gm, STOCK_SAMPLE),
      },
    ],
    scaled(11, 4),
  );
  return { ours, floor, stock, peak: log.peak };
}

export async function history(bench) {
  const short = new Map();
  const title = (count) => `\`keysign log\`, ${number(count)} commits`;
  printHeading(title(SHORT), 'Floor');
  for (const format of FORMATS) {
    const times = await timeShort(bench, format);
    short.set(format, times);
    printRatio(`${format.label} (peak ${times.peak} MiB)`, times.ours, times.floor);
  }

  printHeading(title(SHORT), `\`git log --format=%G?\`, scaled from ${STOCK_SAMPLE} commits`);
  for (const [{ label }, { ours, stock }] of short) {
    const speedUps = ours.map((time, round) => stock[round] / time);
    printRatio(`${label} (${quantile(speedUps, 0.5).toFixed(0)} times as fast)`, ours, stock);
  }
}
