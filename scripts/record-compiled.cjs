// Preloaded by compile.js. It adds what V8 compiles of each piece to that piece's file in KEYSIGN_RECORDED.
const { existsSync, readFileSync, writeFileSync } = require('node:fs');
const { basename, join } = require('node:path');
const vm = require('node:vm');

vm.Script = class extends vm.Script {
  constructor(source, { filename }) {
    const path = join(process.env.KEYSIGN_RECORDED, basename(filename));
    super(source, { cachedData: existsSync(path) ? readFileSync(path) : undefined });
    process.on('exit', () => writeFileSync(path, this.createCachedData()));
  }
};
