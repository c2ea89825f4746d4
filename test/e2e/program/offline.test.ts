// Whatever verifies must not even load the HTTP client.
import { expect, test } from 'vitest';
import { Project } from '../../support/history.js';
import { EMAIL, sandbox } from '../../support/sandbox.js';
import { startSite } from '../../support/sites.js';
import { stockSshSignature } from '../../support/ssh.js';

const SPY = `const fs = require('fs'), read = fs.readFileSync, loaded = new Set();
fs.readFileSync = (path, ...rest) => { const data = read(path, ...rest); if (/node:https?"/.test(data)) loaded.add('client'); if (/https-proxy-agent/.test(path)) loaded.add('proxy'); return data; };
process.on('exit', () => fs.writeFileSync(process.env.HOME + '/loaded', [...loaded].join()));`;

test('signers from a site verify with no HTTP client, and no request', async () => {
  const box = sandbox();
  await Project.prepare(box);
  const site = await startSite(box);
  site.accounts.push({ id: 7, name: 'dev', ssh: [box.keys.dev] });
  const p = await Project.create(box, { hook: null, settings: {} });
  const head = await p.commit();
  const [data, signature] = [
    box.path('data'),
    box.write('data.sig', await stockSshSignature(box, 'dev', { namespace: 'git' })),
  ];
  const env = { ...site.env, NODE_OPTIONS: `--require ${box.write('spy.cjs', SPY)}` };
  async function loadedBy(line, input = box.read('data')) {
    const { status, stderr } = await box.keysign(line.split(' '), { cwd: p.work, env, input });
    expect(status, stderr).toBe(0);
    return box.read('loaded');
  }

  expect(await loadedBy(`signers add ${EMAIL} github:dev`)).toBe('client');
  site.requests.length = 0;
  for (const [line, input] of [
    [`verify --namespace git ${data}`],
    [`-Y verify -n git -f .git/keysign/allowed_signers -I ${EMAIL} -s ${signature}`],
    [`--verify ${signature} -`],
    ['log'],
    ['check HEAD'],
    ['signers list'],
    ['hook pre-receive', `${'0'.repeat(40)} ${head} refs/heads/topic\n`],
  ])
    expect(await loadedBy(line, input), line).toBe('');
  expect(site.requests).toEqual([]);
});
