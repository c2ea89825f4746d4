// Verdicts on commits and tags, for people and as JSON.
import { jsonLine, printable } from '../encoding/escape.js';
import { type Finding, fieldsOf } from '../history/finding.js';
import { subjectOf } from '../history/signed-object.js';
import { type Context, STDERR } from '../host/context.js';

const MAX_OFFENDERS = 20;
const SUBJECT_WIDTH = 40;

export function findingJson(finding: Finding): string {
  return jsonLine(fieldsOf(finding));
}

export function shorten(text: string, width: number): string {
  const characters = text.length > width ? [...text] : [];
  return characters.length > width ? `${characters.slice(0, width - 1).join('')}…` : text;
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function titleOf({ object: { type, data } }: Finding): string {
  return `${type === 'commit' ? '' : `(${type}) `}${subjectOf(data)}`;
}

export function complaint({ verdict: { status, reason, fingerprint, cause } }: Finding): string {
  if (cause === 'unsealed' || cause === 'unapproved') return `${cause}: ${reason}`;
  if (status === 'wrong-identity' || status === 'not-allowed') return reason ?? status;
  return `${status}${reason ? `: ${reason}` : ''}${status === 'untrusted' && fingerprint ? ` (${fingerprint})` : ''}`;
}

/** Lists offenders on stderr, as far as `room` goes, and returns the room that is left. */
export function listOffenders(context: Context, offenders: readonly Finding[], room: number = MAX_OFFENDERS): number {
  const rows = offenders.slice(0, room).map((finding) => {
    const title = printable(shorten(titleOf(finding), SUBJECT_WIDTH));
    return [`${finding.object.id.slice(0, 7)} ${title}`, printable(complaint(finding))] as const;
  });
  const width = Math.max(0, ...rows.map(([what]) => what.length));
  const more =
    offenders.length > rows.length && rows.length > 0 ? `  and ${offenders.length - rows.length} more\n` : '';
  context.streams.write(STDERR, rows.map(([what, why]) => `  ${what.padEnd(width)}    ${why}\n`).join('') + more);
  return room - rows.length;
}

/** Tells a person how far a long run has come. */
export class Progress {
  readonly #context: Context;
  readonly #onTerminal: boolean;
  #next: number;
  #shown = false;

  constructor(context: Context) {
    this.#context = context;
    this.#onTerminal = context.streams.isTerminal(STDERR);
    this.#next = context.clock.now() + (this.#onTerminal ? 2 : 5);
  }

  /** Takes the line off a terminal, before something else is printed there. */
  clear(): void {
    if (this.#shown && this.#onTerminal) this.#context.streams.write(STDERR, '\r\x1b[K');
    this.#shown = false;
  }

  update(done: number | string): void {
    const now = this.#context.clock.now();
    if (now < this.#next) return;
    this.clear();
    this.#context.streams.write(STDERR, `keysign: ${done} checked${this.#onTerminal ? '' : '\n'}`);
    this.#shown = true;
    if (!this.#onTerminal) this.#next = now + 5;
  }
}
