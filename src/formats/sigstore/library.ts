// Sigstore's own packages. They load only when a Sigstore signature is to be judged.
import { KeysignError } from '../../errors.js';

export interface SigstoreLibrary {
  readonly bundle: typeof import('@sigstore/bundle');
  readonly core: typeof import('@sigstore/core');
  readonly specs: typeof import('@sigstore/protobuf-specs');
  readonly verify: typeof import('@sigstore/verify');
}

export async function loadSigstoreLibrary(): Promise<SigstoreLibrary> {
  return {
    bundle: await import('@sigstore/bundle'),
    core: await import('@sigstore/core'),
    specs: await import('@sigstore/protobuf-specs'),
    verify: await import('@sigstore/verify'),
  };
}

/** Runs a reader of JSON. On input of the wrong shape, those of the packages throw errors of any kind. */
export function readOrRefuse<T>(what: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (error instanceof KeysignError) throw error;
    const { fields } = error as { fields?: string[] };
    const detail = error instanceof SyntaxError ? ': it is not JSON' : fields ? `, in ${fields.join(', ')}` : '';
    throw new KeysignError('malformed', `${what} is damaged${detail}`);
  }
}
