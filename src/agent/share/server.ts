// The shared socket's clients, from the first until the sharing ends.
import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { KeysignError, systemReason } from '../../errors.js';
import { requestsFrom, sendReply } from './frames.js';
import { Responder, type Sharing } from './responder.js';
import { listenAt } from './socket-file.js';

const MAX_CONNECTIONS = 128;

class Clients {
  readonly #sharing: Sharing;
  readonly #responder: Responder;
  readonly #seconds: number;
  /** Those that wait for no answer, with the one that has been quiet for longest first. */
  readonly #quiet = new Set<Socket>();
  readonly #waiting = new Set<Socket>();

  constructor(sharing: Sharing, seconds: number) {
    this.#sharing = sharing;
    this.#responder = new Responder(sharing);
    this.#seconds = seconds;
  }

  /** A new client is never turned away, or those that stall could keep it out. The quietest makes room for it. */
  accept(socket: Socket): void {
    const [quietest] = this.#quiet;
    if (quietest && this.#quiet.size + this.#waiting.size >= MAX_CONNECTIONS) {
      this.#quiet.delete(quietest);
      quietest.destroy(new KeysignError('limit', `it was the quietest of ${MAX_CONNECTIONS}`));
    }
    this.#quiet.add(socket.on('error', () => {}));
    this.#converse(socket).catch((error: unknown) => this.#sharing.ending.abort(error));
  }

  hangUp(): void {
    for (const socket of [...this.#quiet, ...this.#waiting]) socket.destroy();
  }

  async #converse(socket: Socket): Promise<void> {
    const { log, ending } = this.#sharing;
    try {
      for await (const request of requestsFrom(socket, this.#seconds)) {
        // It has been dropped to make room, so it must not be counted again.
        if (socket.errored) throw socket.errored;
        this.#quiet.delete(socket);
        this.#waiting.add(socket);
        const reply = await this.#responder.respond(request, () => socket.writable);
        this.#waiting.delete(socket);
        if (!socket.writable) return;
        this.#quiet.add(socket);
        await sendReply(socket, reply, this.#seconds);
        // A client that sends many requests at once takes turns with the others.
        await setImmediate();
      }
    } catch (error) {
      const reason = error instanceof KeysignError ? error.message : systemReason(error);
      if (!ending.signal.aborted) log('dropped', `a connection: ${reason}`);
    } finally {
      this.#quiet.delete(socket);
      socket.destroy();
    }
  }
}

/**
 * Serves the key at `path` until the sharing ends, and then throws the reason. The socket is gone by then. A client has
 * `seconds` to complete a request, and to read a reply.
 */
export async function serveKey(
  sharing: Sharing,
  path: string,
  seconds: number,
  onListening: () => void,
): Promise<never> {
  const { ending } = sharing;
  const clients = new Clients(sharing, seconds);
  const server = createServer((socket) => clients.accept(socket));
  try {
    const remove = await listenAt(server, path);
    try {
      server.on('error', (error) =>
        ending.abort(new KeysignError('io', `cannot accept a client at ${path}: ${systemReason(error)}`)),
      );
      ending.signal.throwIfAborted();
      onListening();
      await once(ending.signal, 'abort');
      // The request that has ended the sharing still gets its refusal.
      await setImmediate();
      throw ending.signal.reason;
    } finally {
      remove();
    }
  } finally {
    server.close();
    clients.hangUp();
  }
}
