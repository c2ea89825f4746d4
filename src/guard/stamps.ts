// What the timestamps on the commits and tags of a check came to.
import type { Finding } from '../history/finding.js';

export interface Stamps {
  /** How many have their time from a timestamp. */
  readonly attested: number;
  /** Those whose timestamp does not hold, each with the reason. */
  readonly failed: readonly { readonly id: string; readonly note: string }[];
}

export class StampTally implements Stamps {
  attested = 0;
  readonly failed: { id: string; note: string }[] = [];

  add({ object: { id }, verdict: { details } }: Finding): void {
    if (details?.format !== 'x509' || !details.timestampNote) return;
    if (details.isTimeAttested) this.attested++;
    else this.failed.push({ id, note: details.timestampNote });
  }
}
