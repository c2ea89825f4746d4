// Preloaded into a process. At SIGUSR2 it writes to ~/live, in hex, all the memory behind the buffers that are still in use.
const { renameSync, writeFileSync } = require('node:fs');
const { Session } = require('node:inspector/promises');

function inHex() {
  const memory = new Set(this.filter((view) => ArrayBuffer.isView(view)).map(({ buffer }) => buffer));
  return [...memory].map((bytes) => (bytes.byteLength > 0 ? Buffer.from(bytes).toString('hex') : '')).join('\n');
}

process.on('SIGUSR2', async () => {
  const session = new Session();
  session.connect();
  const { result: prototype } = await session.post('Runtime.evaluate', { expression: 'Uint8Array.prototype' });
  // It collects the garbage first.
  const { objects } = await session.post('Runtime.queryObjects', { prototypeObjectId: prototype.objectId });
  const { result } = await session.post('Runtime.callFunctionOn', {
    objectId: objects.objectId,
    functionDeclaration: `${inHex}`,
  });
  writeFileSync(`${process.env.HOME}/live.part`, result.value);
  renameSync(`${process.env.HOME}/live.part`, `${process.env.HOME}/live`);
});
