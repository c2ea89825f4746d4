// The agent's process: it takes the socket, accepts calls and messages, and exits when it is idle or out of date.
import { linkSync, renameSync, rmSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { KeysignError, systemReason } from '../errors.js';
import type { Context } from '../host/context.js';
import { QUICK } from '../host/deadline.js';
import { statIfVisible } from '../host/files/reading.js';
import { mountNamespace } from '../host/process.js';
import { becomeResident } from '../host/resident-process.js';
import { type Call, parseRequest, type Services, startCall } from './call.js';
import { askAgent } from './client.js';
import { canServe } from './conditions.js';
import { type AgentMessage, type AgentReply, encodeFrame, FRAME, onFrames } from './frames.js';
import { GitAnswers } from './git-answers.js';
import { HeldSecrets } from './held-secrets.js';
import { Memo } from './memo.js';
import { checkDirectory, makeDirectory, ownSocketOf, socketPath } from './place.js';
import { remembered } from './remembered.js';
import { SecretLifetime } from './secret-lifetime.js';
import { UpgradeWatch } from './upgrade.js';

const IDLE_SECONDS = 600;

/**
 * Listens at `own` first and then links that to `path`, so a socket at `path` that refuses connections is always a dead
 * one. False if a live agent has `path` already.
 */
async function takeSocket(context: Context, server: Server, path: string, own: string): Promise<boolean> {
  rmSync(own, { force: true });
  await new Promise<void>((resolve, reject) => {
    server.on('error', (error) =>
      reject(new KeysignError('agent', `cannot listen at ${path}: ${systemReason(error)}`)),
    );
    server.listen(own, resolve);
  });
  try {
    linkSync(own, path);
  } catch {
    if (await askAgent(context, { ask: 'status' })) return false;
    linkSync(own, `${own}.new`);
    renameSync(`${own}.new`, path);
  }
  return true;
}

class Agent {
  readonly #secrets = new HeldSecrets();
  readonly #git = new GitAnswers();
  readonly #connections = new Set<Socket>();
  readonly #counts = { calls: 0, direct: 0 };
  readonly #process = becomeResident();
  readonly #upgrade = new UpgradeWatch(this.#process.startedAs);
  readonly #server = createServer((socket) => this.#accept(socket));
  readonly #services: Services;
  readonly #path: string;
  #inode: number | undefined;
  #lastUse = Date.now();

  constructor(own: Context, run: Services['run']) {
    this.#path = socketPath(own);
    this.#services = {
      own,
      run,
      git: (context, args) => this.#git.answer(context, args),
      remembered: (context, key) => remembered(context, key, (message) => this.#answer(message)),
      memo: new Memo(),
      mounts: mountNamespace(),
    };
  }

  async serve(): Promise<void> {
    const { own } = this.#services;
    makeDirectory(this.#path);
    const closed = new Promise((resolve) => this.#server.on('close', resolve));
    try {
      if (!(await takeSocket(own, this.#server, this.#path, ownSocketOf(this.#path, this.#process.pid)))) return;
      this.#inode = statIfVisible(this.#path)?.ino;
      const idleMs = (Number(own.env.KEYSIGN_AGENT_IDLE) || IDLE_SECONDS) * 1000;
      setInterval(() => {
        this.#secrets.sweep();
        this.#secrets.review();
        this.#git.sweep();
        this.#services.memo.sweep();
        // Node cannot wipe the copies that it has made of a secret. So if one was ended early, the process exits when
        // it can.
        const shouldExit = Date.now() - this.#lastUse > idleMs || this.#secrets.wasCutShort;
        const isFree = this.#connections.size + this.#secrets.size === 0;
        if ((shouldExit && isFree) || !this.#hasSocket()) this.#shutDown();
      }, 1000).unref();
      await closed;
    } finally {
      this.#shutDown();
    }
  }

  #hasSocket(): boolean {
    return this.#inode !== undefined && statIfVisible(this.#path)?.ino === this.#inode;
  }

  /** Closes every connection but `spared`. The fronts that are cut off then run their calls without the agent. */
  #shutDown(spared?: Socket): void {
    this.#secrets.clear();
    if (this.#hasSocket()) rmSync(this.#path, { force: true });
    this.#inode = undefined;
    this.#server.close();
    for (const socket of this.#connections) if (socket !== spared) socket.destroy();
  }

  #accept(socket: Socket): void {
    let call: Call | undefined;
    let countsAsUse = true;
    this.#connections.add(socket);
    const silence = setTimeout(() => socket.destroy(), QUICK * 1000);
    socket
      .on('error', () => {})
      .on('close', () => {
        clearTimeout(silence);
        this.#connections.delete(socket);
        if (countsAsUse) this.#lastUse = Date.now();
      });
    onFrames(socket, (type, body) => {
      if (call) return call.giveInput(body);
      if (!this.#mayServe()) return this.#shutDown();
      if (type === FRAME.message) return void this.#reply(socket, body);
      if (type !== FRAME.call) return void socket.destroy();
      clearTimeout(silence);
      const request = parseRequest(body);
      if (this.#upgrade.isSupersededFor({ ...this.#services.own, cwd: request.cwd, env: request.env }))
        return this.#shutDown();
      countsAsUse = canServe(this.#process, request.conditions);
      if (!countsAsUse) return this.#decline(socket, request.conditions !== null);
      call = startCall(socket, request, this.#services);
      call.ended.then((answered) => this.#counts[answered ? 'calls' : 'direct']++);
    });
  }

  /**
   * Hands back the call of a caller with higher limits or other groups. If those are known, the agent also exits, so
   * that the caller can start a more suitable one, unless it holds secrets that would be lost.
   */
  #decline(socket: Socket, isKnown: boolean): void {
    this.#counts.direct++;
    if (isKnown && this.#secrets.size === 0) this.#shutDown(socket);
    socket.end(encodeFrame(FRAME.direct));
  }

  #mayServe(): boolean {
    try {
      return checkDirectory(this.#path) && !this.#upgrade.isReplaced();
    } catch {
      return false;
    }
  }

  async #reply(socket: Socket, body: Buffer): Promise<void> {
    try {
      const message: AgentMessage = JSON.parse(body.toString());
      if (message.ask === 'stop') this.#shutDown(socket);
      socket.end(encodeFrame(FRAME.message, JSON.stringify(await this.#answer(message))));
    } catch {
      socket.destroy();
    }
  }

  async #answer(message: AgentMessage): Promise<AgentReply> {
    const secrets = this.#secrets;
    if (message.ask === 'recall') return { secret: secrets.recall(message.binding, message.seconds, message.once) };
    if (message.ask === 'keep') {
      const { binding, seconds, secret, place } = message;
      secrets.keep(binding, seconds, secret, place ? new SecretLifetime(this.#services.own, place) : null);
    }
    if (message.ask === 'give-back') secrets.giveBack(message.binding);
    if (message.ask === 'drop') secrets.drop(message.binding);
    if (message.ask !== 'status') return {};
    secrets.sweep();
    const { pid, memory } = this.#process;
    return { status: { pid, version: KEYSIGN_VERSION, ...this.#counts, secrets: secrets.size, memory: memory() } };
  }
}

/** Returns when the agent has shut down. `run` serves one call. */
export async function serve(context: Context, run: Services['run']): Promise<number> {
  await new Agent(context, run).serve();
  return 0;
}
