// JSON from a service, a tool or a credentials file. No error quotes it, as it may hold a secret.
import { decodeText } from '../../encoding/text.js';
import { type KeysignError, malformed } from '../../errors.js';

function parseJson(data: Buffer): unknown {
  try {
    return JSON.parse(decodeText(data));
  } catch {
    return undefined;
  }
}

export class JsonFields {
  /** For messages: "the reply from HOST". */
  readonly subject: string;
  readonly #value: unknown;

  constructor(subject: string, value: unknown) {
    this.subject = subject;
    this.#value = value;
  }

  /** What is not JSON has no fields. */
  static parse(subject: string, data: Buffer): JsonFields {
    return new JsonFields(subject, parseJson(data));
  }

  get isObject(): boolean {
    return this.#value !== null && typeof this.#value === 'object';
  }

  value(name: string): unknown {
    return this.isObject ? Object.getOwnPropertyDescriptor(this.#value, name)?.value : undefined;
  }

  at(name: string): JsonFields {
    return new JsonFields(this.subject, this.isObject ? (this.value(name) ?? {}) : undefined);
  }

  names(): string[] {
    return this.isObject ? Object.keys(this.#value as object) : [];
  }

  /** Empty where there is no list. */
  list(name: string): unknown[] {
    const value = this.value(name);
    return Array.isArray(value) ? value : [];
  }

  /** Text, or a number as text. Empty where there is neither. */
  optional(name: string): string {
    const value = this.value(name);
    return typeof value === 'string' || typeof value === 'number' ? String(value) : '';
  }

  text(name: string, shape = /./): string {
    const text = this.optional(name);
    if (shape.test(text)) return text;
    throw this.lacks(name);
  }

  /** In either alphabet of base64. */
  bytes(name: string): Buffer {
    return Buffer.from(this.text(name, /^[\w+/-]+={0,2}$/), 'base64');
  }

  lacks(name: string): KeysignError {
    return malformed(
      this.isObject ? `${this.subject} lacks a usable "${name}"` : `${this.subject} is not a JSON object`,
    );
  }
}
