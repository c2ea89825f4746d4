// A library in the working directory is never taken for a PKCS#11 module.
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { loadingPlace } from '../../../src/sources/token/modules.js';
import { sandbox } from '../../support/sandbox.js';

test('a bare name is looked for only in the whole paths of LD_LIBRARY_PATH', async () => {
  const box = sandbox();
  const source = `#include <stdio.h>\n__attribute__((constructor)) void mark(void) { fopen("${box.path('loaded')}", "w"); }\n`;
  await box.ok('cc', ['-shared', '-fPIC', '-o', 'p11-kit-proxy.so', box.write('mark.c', source)]);
  await box.call(['key', 'list'], { env: { LD_LIBRARY_PATH: '/nonexistent::.' } });
  expect(box.has('loaded')).toBe(false);
  await box.call(['key', 'list'], { env: { LD_LIBRARY_PATH: box.dir } });
  expect(box.has('loaded')).toBe(true);
});

test('on macOS and Windows, whose loaders search the working directory, modules are loaded elsewhere', () => {
  const context = { cwd: '/checkout', self: [process.execPath, 'keysign.js'] };
  expect(loadingPlace({ ...context, platform: 'darwin' }, {}).cwd).toBe('/');
  expect(loadingPlace({ ...context, platform: 'win32' }, { Path: String.raw`.;C:\Tools;C:bin;\bin` })).toEqual({
    cwd: dirname(process.execPath),
    env: { PATH: 'C:\\Tools' },
  });
});
