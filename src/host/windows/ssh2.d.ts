// ssh2's agent transports alone: its entry point loads a whole SSH client and server.
declare module 'ssh2/lib/agent.js' {
  import type { Duplex } from 'node:stream';

  export class PageantAgent {
    getStream(done: (error: Error | null, stream: Duplex) => void): void;
  }

  export class CygwinAgent {
    constructor(file: string);
    getStream(done: (error: Error | null, stream: Duplex) => void): void;
  }
}
