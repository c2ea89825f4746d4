import { jsonLine, printable } from '../../encoding/escape.js';
import { type Context, STDOUT } from '../../host/context.js';
import { diagnose } from '../../setup/doctor/doctor.js';
import { EXIT } from '../exit.js';
import { palette } from '../style.js';

export async function doctor(
  context: Context,
  { json, sign = false }: { json?: boolean; sign?: boolean },
): Promise<number> {
  const { green, yellow, red } = palette(context, STDOUT);
  const colours = { ok: green, note: yellow, skipped: yellow, fault: red };
  let exitCode: number = EXIT.success;
  for await (const diagnosis of diagnose(context, sign)) {
    const { step, status, message, hints } = diagnosis;
    if (status === 'fault') exitCode = EXIT.no;
    const command = hints.map((hint) => /\brun: (.*)/s.exec(hint)?.[1]).find(Boolean) ?? null;
    const lines = [
      `${colours[status](status.padEnd(7))} ${step.padEnd(8)} ${printable(message)}\n`,
      ...hints.map((hint) => `${' '.repeat(17)}hint: ${printable(hint)}\n`),
    ];
    context.streams.write(STDOUT, json ? jsonLine({ ...diagnosis, command }) : lines.join(''));
  }
  return exitCode;
}
