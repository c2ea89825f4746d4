// The HTTP client, against servers on loopback. What it refuses to ask is tested on the functions that decide that.
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { addressFault, reachOf, urlFault } from '../../../src/host/http/addresses.js';
import { request } from '../../../src/host/http/client.js';
import { proxyFor } from '../../../src/host/http/proxy.js';
import { processContext } from '../../../src/main.js';
import { KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { listen } from '../../support/sites.js';

const box = sharedSandbox(() =>
  box.ok('openssl', [
    ...'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.pem -subj /CN=test'.split(
      ' ',
    ),
    ...['-addext', 'subjectAltName=DNS:site.test,IP:127.0.0.1'],
  ]),
);
const credentials = { authorization: 'Bearer secret' };
const ask = (options, env = {}) => request({ ...processContext(KEYSIGN), env }, { maxBytes: 1024, ...options });

/** `respond` also gets the number of the request, from 1. */
async function serve(respond, { isSecure = false } = {}) {
  const seen = [];
  const handle = async (incoming, response) => {
    const { method, url, headers } = incoming;
    seen.push({ method, url, ...headers, body: Buffer.concat(await incoming.toArray()).toString() });
    respond(response, seen.length);
  };
  const tls = isSecure && { key: box.read('tls.key'), cert: box.read('tls.pem') };
  const server = tls ? createSecureServer(tls, handle) : createServer(handle);
  const port = await listen(box, server);
  return { server, seen, port, url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}` };
}
const redirect = (response, status, location) => response.writeHead(status, { location }).end();

describe('what may be asked', () => {
  test.each([
    ['forbidden', '169.254.169.254 169.254.170.2 0xa9fea9fe 2852039166 [::ffff:169.254.169.254] [64:ff9b::a9fe:a9fe]'],
    ['forbidden', '[fe80::1] [fd00:ec2::254] 100.100.100.200 168.63.129.16 0.0.0.0 [::]'],
    ['forbidden', 'metadata.google.internal METADATA.google.internal. metadata instance-data.ec2.internal'],
    ['loopback', '127.0.0.1 127.8.9.1 [::1] [::ffff:127.0.0.1] localhost LOCALHOST.'],
    [
      'elsewhere',
      '169.255.0.1 10.0.0.1 [2001:db8::1] metadata.example.com localhost.example.com 127.0.0.1.example.com',
    ],
  ])('%s: %s', (reach, hosts) => {
    for (const host of hosts.split(' ')) expect(reachOf(new URL(`http://${host}`).hostname), host).toBe(reach);
  });

  test('a name is judged by the addresses that it resolves to', () => {
    expect(addressFault('site.test', 'fe80::1%eth0')).toMatch(/link-local/);
    expect(addressFault('localhost', '192.0.2.1')).toMatch(/does not lead to this machine/);
    expect([addressFault('site.test', '192.0.2.1'), addressFault('localhost', '::1')]).toEqual([null, null]);
  });

  const from = new URL('https://site.test');
  test.each([
    ['https://site.test', { hasCredentials: true }, null],
    ['http://localhost', { hasCredentials: true }, null],
    ['http://site.test', { mayBePlain: true }, null],
    ['https://other.test', { from }, null],
    ['http://site.test', {}, 'plain HTTP'],
    ['http://site.test', { mayBePlain: true, hasCredentials: true }, 'plain HTTP'],
    ['http://site.test', { mayBePlain: true, from }, 'plain HTTP'],
    ['http://localhost', { from }, 'may not redirect to this machine'],
    ['https://169.254.169.254', { mayBePlain: true }, 'link-local'],
    ['https://me:secret@site.test', {}, 'password'],
    ['file:///etc/passwd', {}, 'not an HTTP'],
  ])('%s with %j: %s', (url, passage, fault) => {
    expect(urlFault(new URL(url), passage)).toEqual(fault && expect.stringContaining(fault));
  });
});

describe('a request', () => {
  test('keeps its credentials to their origin, and does not send them on coming back', async () => {
    const away = await serve((response) => redirect(response, 302, `${home.url}/back`));
    const home = await serve((response, count) =>
      count === 3 ? response.end('done') : redirect(response, 301, count === 1 ? '/moved' : away.url),
    );
    expect(await ask({ url: home.url, credentials })).toMatchObject({ status: 200, url: `${home.url}/back` });
    const sent = [...home.seen, ...away.seen].map(({ authorization }) => authorization);
    expect(sent).toEqual(['Bearer secret', 'Bearer secret', undefined, undefined]);
  });

  test('sends its body again to the same origin, and to no other', async () => {
    const away = await serve((response) => response.end());
    const home = await serve((response, count) =>
      redirect(response, count < 3 ? 307 : 303, count === 1 ? '/x' : away.url),
    );
    const post = { url: home.url, method: 'POST', body: 'data' };
    await expect(ask(post)).rejects.toThrow(/not for another host/);
    expect([home.seen.map(({ body }) => body), away.seen]).toEqual([['data', 'data'], []]);
    await ask(post);
    expect(away.seen).toMatchObject([{ method: 'GET', body: '' }]);
  });

  test('follows few redirects, and none to a URL that may not be asked', async () => {
    const loop = await serve((response) => redirect(response, 302, '/'));
    await expect(ask({ url: loop.url })).rejects.toThrow(/redirects more than 5 times/);
    const odd = await serve((response) => redirect(response, 302, `http://me:secret@127.0.0.1:${loop.port}/`));
    await expect(ask({ url: odd.url })).rejects.toThrow(/^where [\d.:]+ redirects to is not asked: the URL has a user/);
  });

  test('is tried three times at most, and once where that cannot help', async () => {
    const flaky = await serve((response, count) =>
      count === 1 ? response.destroy() : response.writeHead(count === 2 ? 429 : 200).end(),
    );
    const down = await serve((response) => response.writeHead(503).end());
    const busy = await serve((response) => response.writeHead(429, { 'retry-after': '600' }).end());
    const missing = await serve((response) => response.writeHead(404).end());
    const tries = async ({ url, seen }) => [(await ask({ url })).status, seen.length];
    expect(await Promise.all([flaky, down, busy, missing].map(tries))).toEqual([
      [200, 3],
      [503, 3],
      [429, 1],
      [404, 1],
    ]);
  });

  test('is tried again after any server error', async () => {
    const sites = await Promise.all(
      [501, 507, 520].map((status) => serve((response, count) => response.writeHead(count === 1 ? status : 200).end())),
    );
    expect(await Promise.all(sites.map(async ({ url }) => (await ask({ url })).status))).toEqual([200, 200, 200]);
  });

  test('waits as long as the host asks, if the deadline has room for that', async () => {
    const patience = new AbortController();
    const { url } = await serve((response, count) => {
      response.writeHead(429, { 'retry-after': count === 1 ? '4' : '10' }).end();
      if (count === 2) setTimeout(() => patience.abort(new Error('still waiting')), 300);
    });
    expect((await ask({ url }, { KEYSIGN_TIMEOUT: '5' })).status).toBe(429);
    const context = { ...processContext(KEYSIGN), env: {}, signal: patience.signal };
    await expect(request(context, { url, maxBytes: 1024 })).rejects.toThrow('still waiting');
  });

  test('takes a reply up to its cap, and none that is cut short or never ends', async () => {
    const sized = await serve((response, count) => response.end('x'.repeat(1023 + count)));
    const cut = await serve((response) =>
      response.writeHead(200, { 'content-length': 9 }).write('x', () => response.destroy()),
    );
    const slow = await serve((response) => response.write('x'));
    expect((await ask({ url: sized.url })).body).toHaveLength(1024);
    await Promise.all([
      expect(ask({ url: sized.url })).rejects.toMatchObject({ code: 'limit' }),
      expect(ask({ url: cut.url })).rejects.toMatchObject({ code: 'network' }),
      expect(ask({ url: slow.url }, { KEYSIGN_TIMEOUT: '0.2' })).rejects.toMatchObject({ code: 'timeout' }),
    ]);
  });

  test('refuses a credential that would add a header, without showing it', async () => {
    const { url, seen } = await serve((response) => response.end());
    const error = await ask({ url, credentials: { authorization: 'secret\r\nx: y' } }).catch((thrown) => thrown);
    expect([error.code, error.message.includes('secret'), seen]).toEqual(['settings', false, []]);
  });

  test('trusts the authorities in NODE_EXTRA_CA_CERTS, for the names that they certify', async () => {
    const { url, port } = await serve((response) => response.end(), { isSecure: true });
    const env = { NODE_EXTRA_CA_CERTS: box.path('tls.pem') };
    expect((await ask({ url }, env)).status).toBe(200);
    await expect(ask({ url })).rejects.toThrow(/TLS certificate .* is not accepted/);
    await expect(ask({ url: `https://localhost:${port}` }, env)).rejects.toThrow(/ALTNAME/);
    await expect(ask({ url }, { NODE_EXTRA_CA_CERTS: box.path('absent') })).rejects.toThrow(
      /NODE_EXTRA_CA_CERTS names/,
    );
  });
});

describe('a proxy', () => {
  test.each([
    ['', true],
    ['other.test, ite.test git.site.test:80,10.0.0.0/8', true],
    ['*', false],
    ['SITE.test', false],
    ['other.test,.site.test', false],
    ['*.site.test:443', false],
  ])('with NO_PROXY=%s is used: %s', (list, isUsed) => {
    const env = { HTTPS_PROXY: 'proxy.test:3128', NO_PROXY: list };
    expect(proxyFor(env, new URL('https://git.site.test'))?.url.href).toBe(
      isUsed ? 'http://proxy.test:3128/' : undefined,
    );
  });

  test('is chosen by the scheme, and is not for this machine or an exempt range', () => {
    const env = {
      https_proxy: 'http://a.test',
      HTTPS_PROXY: 'http://b.test',
      ALL_PROXY: 'http://c.test',
      no_proxy: '10.0.0.0/8',
    };
    const chosen = ['https://x.test', 'http://x.test', 'https://localhost', 'https://10.1.2.3'].map(
      (url) => proxyFor(env, new URL(url))?.url.host,
    );
    expect(chosen).toEqual(['a.test', 'c.test', undefined, undefined]);
    const unusable = () => proxyFor({ ALL_PROXY: 'socks5://me:secret@proxy.test' }, new URL('https://x.test'));
    expect(unusable).toThrow(/^ALL_PROXY does not name an HTTP or HTTPS proxy$/);
  });

  test('tunnels HTTPS without seeing a credential, and is asked for plain HTTP itself', async () => {
    const site = await serve((response) => response.end('site'), { isSecure: true });
    const proxy = await serve((response) => response.end('proxy'));
    const tunnels = [];
    // Whatever it is asked for, it leads to the test's own server.
    proxy.server.on('connect', ({ url, headers }, client) => {
      tunnels.push({ url, ...headers });
      if (headers['proxy-authorization'] !== `Basic ${btoa('me:p@ss')}`) return client.end('HTTP/1.1 407 No\r\n\r\n');
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      client.pipe(connect(site.port, '127.0.0.1').on('error', () => {})).pipe(client);
    });
    const env = { ALL_PROXY: proxy.url.replace('//', '//me:p%40ss@'), NODE_EXTRA_CA_CERTS: box.path('tls.pem') };
    expect(`${(await ask({ url: 'https://site.test/keys', credentials }, env)).body}`).toBe('site');
    expect(site.seen).toMatchObject([{ url: '/keys', host: 'site.test', ...credentials }]);
    expect([tunnels[0].url, tunnels[0].authorization, site.seen[0]['proxy-authorization']]).toEqual([
      'site.test:443',
      undefined,
      undefined,
    ]);
    await expect(ask({ url: 'https://other.test' }, env)).rejects.toThrow(/ALTNAME/);
    await expect(ask({ url: 'https://site.test' }, { ...env, ALL_PROXY: proxy.url })).rejects.toThrow(
      /proxy .* status 407/,
    );

    await expect(ask({ url: 'http://site.test/time' }, env)).rejects.toThrow(/plain HTTP/);
    await ask({ url: 'http://site.test/time', mayBePlain: true }, env);
    expect(proxy.seen).toMatchObject([{ url: 'http://site.test/time', host: 'site.test' }]);
  });
});
