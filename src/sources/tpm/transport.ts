// The connection to the TPM: a device, a Unix socket or TCP, each carrying bare commands.
import { closeSync, constants, fstatSync, openSync, readSync, writeSync } from 'node:fs';
import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { EMPTY } from '../../encoding/bytes.js';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';

const RESOURCE_MANAGER = '/dev/tpmrm0';
const VARIABLES = ['TPM2OPENSSL_TCTI', 'TPM2TOOLS_TCTI'];
export const HEADER_BYTES = 10;
const MAX_REPLY = 8192;

export type TpmAddress =
  { readonly device: string } | { readonly path: string } | { readonly host: string; readonly port: number };

export function tpmAddress(context: Context): TpmAddress {
  const { env } = context;
  const variable = VARIABLES.find((name) => env[name]);
  if (!variable) return { device: resolvePath(context, env.TPM_DEVICE || RESOURCE_MANAGER) };
  const [, kind, rest = ''] = /^(?:libtss2-tcti-)?([^:.]*)[^:]*:?(.*)$/s.exec(env[variable] ?? '') ?? [];
  if (kind === 'device') return { device: resolvePath(context, rest || RESOURCE_MANAGER) };
  const option = (name: string): string | undefined =>
    rest
      .split(',')
      .find((part) => part.startsWith(`${name}=`))
      ?.slice(name.length + 1);
  const [path, port] = [option('path'), Number(option('port') ?? 2321)];
  if (kind === 'swtpm' && path) return { path: resolvePath(context, path) };
  if (kind === 'swtpm' && Number.isInteger(port) && port > 0 && port < 65536)
    return { host: option('host') ?? 'localhost', port };
  throw new KeysignError(
    'settings',
    `keysign cannot use ${variable}=${env[variable]}`,
    'set it to device:PATH, swtpm:path=SOCKET or swtpm:host=HOST,port=PORT, or unset it',
  );
}

export function describeAddress(address: TpmAddress): string {
  return `the TPM at ${'device' in address ? address.device : 'path' in address ? address.path : `${address.host}:${address.port}`}`;
}

/** One connection. It opens at the first command; `close` also ends whatever is waiting. */
export class Transport {
  readonly name: string;
  readonly #address: TpmAddress;
  #fd: number | undefined;
  #socket: Socket | undefined;
  #chunks: AsyncIterator<Buffer> | undefined;
  #closed = false;

  constructor(address: TpmAddress) {
    this.#address = address;
    this.name = describeAddress(address);
  }

  get isClosed(): boolean {
    return this.#closed;
  }

  close(): void {
    if (this.#fd !== undefined && !this.#closed) closeSync(this.#fd);
    this.#socket?.destroy();
    this.#closed = true;
  }

  /** Runs `step` again for as long as it finds the TPM taken by another client. */
  async #whenFree<T>(step: () => T | Promise<T>): Promise<T> {
    for (;;) {
      if (this.#closed) throw { code: 'EPIPE' };
      try {
        return await step();
      } catch (error) {
        if (systemCode(error) !== 'EAGAIN' && systemCode(error) !== 'EBUSY') throw error;
        await sleep(2);
      }
    }
  }

  #connect(options: NetConnectOpts): Promise<AsyncIterator<Buffer>> {
    return new Promise((resolve, reject) => {
      const socket = connect(options, () => resolve(socket[Symbol.asyncIterator]())).on('error', reject);
      this.#socket = socket;
    });
  }

  /** Sends a command, and returns the way to read the next part of its reply. */
  async #send(command: Buffer): Promise<() => Promise<Buffer | undefined>> {
    const address = this.#address;
    if (!('device' in address)) {
      this.#chunks ??= await this.#whenFree(() => this.#connect(address));
      this.#socket?.write(command);
      return async () => (await this.#chunks?.next())?.value;
    }
    // Without blocking, so that a device that stays silent cannot hold the process past its deadline.
    this.#fd ??= await this.#whenFree(() =>
      openSync(address.device, constants.O_RDWR | constants.O_NONBLOCK | constants.O_NOCTTY),
    );
    const fd = this.#fd;
    if (!fstatSync(fd).isCharacterDevice()) throw new KeysignError('device', `${address.device} is not a TPM device`);
    await this.#whenFree(() => writeSync(fd, command));
    return () =>
      this.#whenFree(() => {
        const buffer = Buffer.alloc(MAX_REPLY);
        const length = readSync(fd, buffer);
        // The kernel's driver gives no bytes while the TPM is still at work.
        if (length === 0) throw { code: 'EAGAIN' };
        return buffer.subarray(0, length);
      });
  }

  async exchange(command: Buffer): Promise<Buffer> {
    try {
      const receive = await this.#send(command);
      let reply = EMPTY;
      while (reply.length < HEADER_BYTES || reply.length < reply.readUInt32BE(2)) {
        const chunk = await receive();
        if (!chunk) throw { code: 'EPIPE' };
        reply = Buffer.concat([reply, chunk]);
        if (reply.length >= HEADER_BYTES && reply.readUInt32BE(2) > MAX_REPLY)
          throw new KeysignError('device', `${this.name} does not answer as a TPM 2.0 does`);
      }
      return reply;
    } catch (error) {
      this.close();
      throw error instanceof KeysignError ? error : this.#explain(error);
    }
  }

  #explain(error: unknown): KeysignError {
    const denied = systemCode(error) === 'EACCES' || systemCode(error) === 'EPERM';
    const hint = denied
      ? 'to be allowed to use it, run this and log in again: sudo usermod -aG tss "$USER"'
      : `check that the TPM is turned on, or name another in ${VARIABLES[0]} or TPM_DEVICE`;
    return new KeysignError('device', `cannot reach ${this.name}: ${systemReason(error)}`, hint);
  }
}
