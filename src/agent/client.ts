// How a keysign process reaches the agent, and starts it.
import { rmSync } from 'node:fs';
import { connect } from 'node:net';
import { hasCode, KeysignError, systemCode } from '../errors.js';
import type { Context } from '../host/context.js';
import { QUICK, withDeadline } from '../host/deadline.js';
import { type AgentMessage, type AgentReply, encodeFrame, FRAME, onFrames } from './frames.js';
import { checkDirectory, makeDirectory, socketPath } from './place.js';

/** Sends one message to the socket at `path`, and returns the reply. Null if no agent listens there. */
export async function askAt(
  context: Context,
  path: string,
  message: AgentMessage,
  seconds: number,
): Promise<AgentReply | null> {
  const socket = connect(path);
  const reply = new Promise<AgentReply | null>((resolve) => {
    // EAGAIN means that an agent is there but its backlog is full. That ends in the timeout, and not in null.
    socket.on('error', () => {}).on('close', () => systemCode(socket.errored) === 'EAGAIN' || resolve(null));
    onFrames(socket, (type, body) => resolve(type === FRAME.message ? JSON.parse(body.toString()) : null));
  });
  socket.write(encodeFrame(FRAME.message, JSON.stringify(message)));
  try {
    const hint = 'to end it, run: keysign agent stop';
    return await withDeadline(context, { on: "keysign's agent", seconds, hint }, () => reply);
  } finally {
    socket.destroy();
  }
}

/** Null when no agent runs. If the agent hangs, its socket is removed, so that another can start. */
export async function askAgent(context: Context, message: AgentMessage): Promise<AgentReply | null> {
  const path = socketPath(context);
  if (!checkDirectory(path)) return null;
  try {
    return await askAt(context, path, message, QUICK);
  } catch (error) {
    if (hasCode(error, 'timeout')) rmSync(path, { force: true });
    throw error;
  }
}

/** The agent outlives its caller, so it gets no variable that could be a secret. */
const INHERITED = ['PATH', 'HOME', 'XDG_RUNTIME_DIR', 'TMPDIR', 'KEYSIGN_AGENT_IDLE'];

/** Returns once an agent answers. */
export async function startAgent(context: Context): Promise<void> {
  if (await askAgent(context, { ask: 'status' })) return;
  makeDirectory(socketPath(context));
  const { spawn } = await import('node:child_process');
  const { shedScheduling, withoutDescriptors } = await import('./detach.js');
  const [node, script] = context.self;
  const env = Object.fromEntries(INHERITED.map((name) => [name, context.env[name]]));
  const child = withoutDescriptors((stdio) =>
    spawn(node, [script, '--agent-serve'], { cwd: '/', env, stdio, detached: true }),
  );
  child.on('error', () => {}).unref();
  for (const end = Date.now() + QUICK * 1000; Date.now() < end && !child.exitCode; ) {
    await new Promise((resolve) => setTimeout(resolve, 20));
    const status = (await askAgent(context, { ask: 'status' }))?.status;
    if (status && status.pid === child.pid) await shedScheduling(context, status.pid);
    if (status) return;
  }
  throw new KeysignError(
    'agent',
    "keysign's agent did not start",
    'to see why, start it in the foreground, where Ctrl-C ends it: keysign --agent-serve',
  );
}
