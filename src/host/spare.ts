// Opening a connection to an agent costs as much as several requests, so one may serve the next piece of work.
import type { Socket } from 'node:net';

/**
 * How long a connection is kept. That covers the gap between finding a key and signing, unless there is a prompt, and
 * between the commits of a rebase. It is too short to hold up an agent that serves one client at a time.
 */
const SPARE_MS = 100;

/** Holds one idle connection for a moment. It keeps no process running. */
export class Spare<Connection extends { readonly socket: Socket }> {
  #held: { readonly connection: Connection; readonly until: number; readonly timer: NodeJS.Timeout } | undefined;

  /** The held connection, without taking it. `take` may still find that it has expired. */
  peek(): Connection | undefined {
    return this.#held?.connection;
  }

  take(): Connection | null {
    const held = this.#held;
    if (!held) return null;
    this.#held = undefined;
    clearTimeout(held.timer);
    const { socket } = held.connection;
    // A timer does not run while a prompt blocks this thread.
    if (performance.now() < held.until && socket.writable) {
      socket.ref();
      return held.connection;
    }
    socket.destroy();
    return null;
  }

  leave(connection: Connection): void {
    const close = (): unknown => this.take()?.socket.destroy();
    close();
    connection.socket.unref();
    this.#held = { connection, until: performance.now() + SPARE_MS, timer: setTimeout(close, SPARE_MS).unref() };
  }
}
