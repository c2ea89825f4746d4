import { KeysignError } from '../../errors.js';

export interface Finding {
  readonly step: string;
  /** Only `fault` makes doctor say no. */
  readonly status: 'ok' | 'note' | 'skipped' | 'fault';
  readonly message: string;
  readonly hints: readonly string[];
}

export type Findings = AsyncGenerator<Finding, void>;

export function finding(step: string, status: Finding['status'], message: string, ...hints: string[]): Finding {
  return { step, status, message, hints };
}

export function faultFrom(step: string, error: unknown): Finding {
  if (!(error instanceof KeysignError)) throw error;
  return finding(step, 'fault', error.message, ...error.hints);
}

/** A step that throws has found a fault, and the steps after it still run. */
export async function* guarded(step: string, findings: Findings): Findings {
  try {
    yield* findings;
  } catch (error) {
    yield faultFrom(step, error);
  }
}
