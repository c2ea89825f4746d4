// gpg's two channels: status lines for programs (GnuPG's doc/DETAILS), and sentences on stderr for people.
import { percentEscape, printable } from '../../encoding/escape.js';
import { type Context, STDERR } from '../../host/context.js';

export class Output {
  readonly #context: Context;
  readonly #statusFd: number | null;

  constructor(context: Context, statusFd: number | null) {
    this.#context = context;
    this.#statusFd = statusFd;
  }

  /** Every field is escaped here, so nothing from a key or a signature can start a line of its own. */
  status(keyword: string, ...fields: (string | number)[]): void {
    if (this.#statusFd === null) return;
    this.#context.streams.write(this.#statusFd, `[GNUPG:] ${percentEscape([keyword, ...fields].join(' '))}\n`);
  }

  say(sentence: string, prefix = 'gpg: '): void {
    this.#context.streams.write(STDERR, `${prefix}${printable(sentence)}\n`);
  }
}

const DAYS = 'Sun Mon Tue Wed Thu Fri Sat'.split(' ');
const MONTHS = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');

/** Local time as gpg prints it in the C locale, with an offset in place of the zone's name. */
export function gpgTime({ clock }: Context, time: number): string {
  const offset = clock.utcOffset(time);
  const date = new Date((time + offset) * 1000);
  const hoursAndMinutes = new Date(Math.abs(offset) * 1000).toISOString().slice(11, 16).replace(':', '');
  const zone = offset === 0 ? 'UTC' : `${offset < 0 ? '-' : '+'}${hoursAndMinutes}`;
  const day = String(date.getUTCDate()).padStart(2);
  return `${DAYS[date.getUTCDay()]} ${MONTHS[date.getUTCMonth()]} ${day} ${date.toISOString().slice(11, 19)} ${date.getUTCFullYear()} ${zone}`;
}
