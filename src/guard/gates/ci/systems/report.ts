// What a job has to tell. Every text in it may be a stranger's, and each writer escapes it for its own reader.

export interface Offence {
  /** The id of the commit or tag. */
  readonly id: string;
  readonly subject: string;
  readonly fault: string;
  readonly remedy: string;
}

export interface JobReport {
  readonly isPassed: boolean;
  /** The outcome, in one line. */
  readonly headline: string;
  /** What was checked, and by whose policy. Null if that could not be told. */
  readonly scope: string | null;
  /** The first few. The headline tells how many there are. */
  readonly offences: readonly Offence[];
  readonly hints: readonly string[];
}
