// One connection to the TPM. It frames commands, waits for them with a deadline, and leaves nothing loaded.
import { setTimeout as sleep } from 'node:timers/promises';
import { uint16, uint32 } from '../../encoding/bytes.js';
import { about } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { ATTENDED, QUICK, withDeadline } from '../../host/deadline.js';
import { asksForResend, COMMAND, parseReply, TAG, type TpmReply } from './replies.js';
import { HEADER_BYTES, Transport, tpmAddress } from './transport.js';

export class Link {
  readonly #context: Context;
  #transport: Transport;
  readonly #stops: readonly (AbortSignal | undefined)[];
  readonly #loaded = new Set<number>();

  private constructor(context: Context, interrupted: AbortSignal) {
    // A command that is under way must be waited for, or the handle that it returns could not be flushed.
    this.#context = { ...context, signal: undefined };
    this.#stops = [interrupted, context.signal];
    this.#transport = new Transport(tpmAddress(context));
  }

  /** Handles outlive a connection, so they are flushed on every path. */
  static use<T>(context: Context, work: (link: Link) => Promise<T>): Promise<T> {
    return context.shield(async (interrupted) => {
      const link = new Link(context, interrupted);
      try {
        return await work(link);
      } catch (error) {
        throw about(link.#transport.name, error);
      } finally {
        if (link.#transport.isClosed) link.#transport = new Transport(tpmAddress(context));
        for (const handle of link.#loaded) await link.flush(handle).catch(() => {});
        link.#transport.close();
      }
    });
  }

  /** A TPM error is not thrown: it comes back as the reply's code. */
  send(code: number, handles: number[], sessionArea: Buffer | null, parameters: Buffer): Promise<TpmReply> {
    for (const stop of this.#stops) stop?.throwIfAborted();
    return this.#send(code, handles, sessionArea, parameters);
  }

  async #send(code: number, handles: number[], sessionArea: Buffer | null, parameters: Buffer): Promise<TpmReply> {
    const body = Buffer.concat([
      ...handles.map(uint32),
      ...(sessionArea ? [uint32(sessionArea.length), sessionArea] : []),
      parameters,
    ]);
    const command = Buffer.concat([
      uint16(sessionArea ? TAG.withSessions : TAG.plain),
      uint32(HEADER_BYTES + body.length),
      uint32(code),
      body,
    ]);
    const exchange = async (): Promise<TpmReply> => {
      for (;;) {
        const reply = parseReply(code, await this.#transport.exchange(command));
        if (!asksForResend(reply.code)) return reply;
        await sleep(2);
      }
    };
    // Making an RSA key can take a discrete TPM minutes.
    const seconds =
      code === COMMAND.flushContext
        ? QUICK
        : code === COMMAND.create || code === COMMAND.createPrimary
          ? 5 * ATTENDED
          : ATTENDED;
    const reply = await withDeadline(this.#context, { on: this.#transport.name, seconds }, exchange).catch(
      (error: unknown) => {
        this.#transport.close();
        throw error;
      },
    );
    if (reply.handle !== null) this.#loaded.add(reply.handle);
    return reply;
  }

  async flush(handle: number): Promise<void> {
    this.#loaded.delete(handle);
    await this.#send(COMMAND.flushContext, [], null, uint32(handle));
  }
}
