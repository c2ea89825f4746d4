// A good verdict is about the bytes that the caller goes on to use: the output, the file itself, or the file beside it.
import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { encodePacket, parsePackets } from '../../../src/encoding/packets.js';
import { parseEmbedded } from '../../../src/formats/read.js';
import { gpg, gpgKey } from '../../support/gpg.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { issue } from '../../support/x509.js';

const TEXT = '- a dash \\\n-----BEGIN OTHER-----\nblanks \t\nin\rside\r\nlast\n';
const SMIME = 'openssl smime -sign -signer leaf -inkey leaf.key';

const box = sharedSandbox(async () => {
  await gpgKey(box);
  await gpg(box, ['-o', 'dev.gpg', '--export']);
  await issue(box, 'leaf');
  box.write('text', TEXT);
});

const made = new Map();
/** What a command makes of the text, with one character for each byte. */
async function stock(command) {
  if (!made.has(command)) {
    await box.ok('sh', ['-c', `${command} <text >made`]);
    made.set(command, box.bytes('made'));
  }
  return made.get(command).toString('latin1');
}
const save = (name, text) => box.write(name, Buffer.from(text, 'latin1'));
const verify = (...args) => box.call(['verify', '--key', 'dev.gpg', '--key', 'leaf', ...args]);

/** The status word, and what `--output` writes. */
async function opened(message) {
  save('message', message);
  const { stdout, stderr } = await verify('--output', '-', 'message');
  return [stderr.split(':')[0], stdout];
}

async function byGpgv(message) {
  save('message', message);
  const { status, stdout } = await box.runTool('gpgv', ['--keyring', './dev.gpg', '--output', '-', 'message']);
  return status === 0 ? ['good', stdout] : ['bad', ''];
}

describe('--output', () => {
  async function withLiteral(change) {
    const packets = parsePackets(Buffer.from(await stock('gpg --textmode -z 0 --sign -o - text'), 'latin1'));
    packets[1] = { tag: 11, body: Buffer.from(change(packets[1].body.toString('latin1')), 'latin1') };
    return Buffer.concat(packets.map(encodePacket)).toString('latin1');
  }
  const asBinary = (literal) => `b${literal.slice(1)}`;

  test.each([
    ['more carriage returns', (literal) => literal.replace('\\\r\n', '\\\r\r\n')],
    ['carriage returns at its end', (literal) => `${literal}\r\r`],
    ['one carriage return less', (literal) => literal.replace('\\\r\n', '\\\n')],
  ])('of a text message with %s is that of the genuine one, or nothing', async (_, change) => {
    const genuine = await byGpgv(await withLiteral((literal) => literal));
    expect(await opened(await withLiteral(change))).toEqual(genuine);
    expect(await opened(await withLiteral(asBinary))).toEqual(await byGpgv(await withLiteral(asBinary)));
    expect(await opened(await withLiteral((literal) => asBinary(change(literal))))).toEqual(['bad', '']);
  });

  test('of a file with a detached signature over text has no carriage returns that are not signed', async () => {
    save('file.sig', await stock('gpg --textmode -b'));
    for (const [text, status] of [
      [TEXT, 0],
      [TEXT.replace('\n', '\r\r\n'), 1],
      [`${TEXT}\r`, 1],
    ]) {
      save('file', text);
      expect((await verify('file')).status).toBe(0);
      expect(await verify('--output', '-', 'file')).toMatchObject({ status, stdout: status === 0 ? text : '' });
    }
    // The first chunk of a file ends between these two.
    save('file', `${'x'.repeat(4095)}\r\r\n`);
    await gpg(box, ['--textmode', '-b', 'file']);
    expect((await verify('--output', '-', 'file')).stderr).toMatch(/^not-allowed: .*carriage returns/);
    await gpg(box, ['-b', 'file']);
    expect((await verify('--output', '-', 'file')).stdout).toBe(box.read('file'));
  });

  test.each([
    ['as it was made', '', '', 'good'],
    ['as older gpg words it', 'need gpg', 'need GnuPG', 'good'],
    ['with a blank added', 'last\n', 'last \n', 'bad'],
    ['with a carriage return added', 'last\n', 'last\r\n', 'bad'],
    ['with a dash escaped', '- a', '- - a', 'bad'],
  ])('of text that is not dash-escaped, %s, is what gpgv gives', async (_, from, to, status) => {
    const message = (await stock('gpg --not-dash-escaped --clearsign')).replace(from, to);
    const stockResult = await byGpgv(message);
    expect([await opened(message), stockResult[0]]).toEqual([stockResult, status]);
  });

  test('is not written where that header says something else', async () => {
    const message = await stock('gpg --not-dash-escaped --clearsign');
    expect(await opened(message.replace('You need', 'Pay now. You need'))).toEqual(['malformed', '']);
  });
});

describe('armor with its checksum on the data line', () => {
  const joined = (armor) => armor.replace(/\n(=.{4}\n-----END)/, '$1');

  test.each([1, 2, 3])('is read after %i bytes, whatever padding they need', (length) => {
    const armor = encodeArmor('PGP SIGNATURE', Buffer.alloc(length, 7), { checksum: true });
    expect(parseArmor(joined(armor)).blocks).toEqual(parseArmor(armor).blocks);
  });

  test('is read in a signature and in a message, and the checksum still counts', async () => {
    const signature = joined(await stock('gpg -ab'));
    const damaged = signature.replace(
      /=(.)(...\n-----END)/,
      (_, first, rest) => `=${first === 'A' ? 'B' : 'A'}${rest}`,
    );
    save('joined', signature);
    save('damaged', damaged);
    await box.ok('gpgv', ['--keyring', './dev.gpg', 'joined', 'text']);
    expect((await verify('joined', 'text')).stdout).toMatch(/^good/);
    expect((await verify('damaged', 'text')).stdout).toMatch(/^malformed.*checksum/);
    expect(parseEmbedded(signature)).toEqual(parseEmbedded(await stock('gpg -ab')));
    expect(() => parseEmbedded(damaged)).toThrow('checksum');
    for (const command of ['gpg --clearsign', 'gpg -as']) {
      const message = joined(await stock(command));
      expect(await opened(message)).toEqual(['good', (await byGpgv(message))[1]]);
    }
  });

  test('and headers past the limit are refused by its name', async () => {
    save('long', (await stock('gpg -ab')).replace('\n', `\n${'Comment: x\n'.repeat(9000)}`));
    expect((await verify('long', 'text')).stdout).toMatch(/^malformed.*64 KiB, the limit/);
  });
});

describe('a message under a name that a program might have', () => {
  const inArmor = (text) => (message) => message.replace('SIGNATURE-----\n', `$&${text}\n`);
  const COMMAND = 'touch ran';

  /** In base64, these bytes are a line of slashes, which can be the start of a command's path. */
  const FILLER = Buffer.alloc(100, 0xff);

  const inSignature = (change) => (message) => {
    const start = message.indexOf('-----BEGIN PGP SIGNATURE');
    const [{ body }] = parsePackets(parseArmor(message.slice(start)).blocks[0].data);
    return message.slice(0, start) + encodeArmor('PGP SIGNATURE', Buffer.concat(change(body).map(encodePacket)));
  };

  function withUnhashed(body) {
    const at = 6 + body.readUInt16BE(4);
    const longer = Buffer.concat([body.subarray(0, at + 2), Buffer.of(101, 100), FILLER, body.subarray(at + 2)]);
    longer.writeUInt16BE(body.readUInt16BE(at) + 2 + FILLER.length, at);
    return [{ tag: 2, body: longer }];
  }

  test.each([
    ['a MIME header', SMIME, (message) => `Content-Disposition: $(${COMMAND})\n${message}`],
    ['a folded header', `${SMIME} -nodetach`, (message) => message.replace('\n', `\n ${COMMAND}\n`)],
    ['a MIME parameter', SMIME, (message) => message.replace('; micalg', `; x="$(${COMMAND})"$&`)],
    ['a comment', 'gpg --clearsign', inArmor(`Comment: ; ${COMMAND}`)],
    ['the comment of a message', 'gpg -as', (message) => message.replace('\n', `\nComment: \`${COMMAND}\`\n`)],
    ["a literal packet's name", `gpg -z 0 -s --set-filename '\n${COMMAND}\n'`, (message) => message],
    ['words of base64', 'gpg --clearsign', (message) => message.replace(/(SIGNATURE-----\n\n..)(..)/, '$1\n$2\n')],
    ['an unhashed subpacket', 'gpg --clearsign', inSignature(withUnhashed)],
    [
      'padding',
      'gpg --clearsign',
      inSignature((body) => [
        { tag: 2, body },
        { tag: 21, body: FILLER },
      ]),
    ],
  ])('with room for a command in %s is good only for its content', async (_, command, change) => {
    const message = change(await stock(command));
    for (const name of ['tool', 'tool-1.2-linux.amd64']) {
      save(name, message);
      expect(await verify(name)).toMatchObject({ status: 1, stdout: expect.stringMatching(/^unsigned: .*--output/) });
    }
    expect((await verify('--output', '-', 'tool')).status).toBe(0);
    save('mail.eml', message);
    expect((await verify('mail.eml')).status).toBe(0);
  });

  test('is good if it is clear-signed text with no such room, or has the name of an index', async () => {
    const message = await stock('gpg --clearsign');
    save('canary', inArmor('Version: GnuPG v1.4.12 (GNU/Linux)\nComment: GPGTools - https://gpgtools.org')(message));
    save('example.org_dists_stable_InRelease', inArmor('Comment: <any text>')(message));
    save('notice', message.replaceAll(/\r?\n/g, '\r\n'));
    for (const name of ['canary', 'example.org_dists_stable_InRelease', 'notice'])
      expect(await verify(name)).toMatchObject({ status: 0, stdout: expect.stringMatching(/^good/) });
  });
});

describe('a message in FILE.asc, with FILE beside it', () => {
  test.each([
    ['app.asc', 'gpg --clearsign'],
    ['app.SIG', 'gpg --sign'],
    ['app.pgp', 'gpg --sign'],
    ['app.p7s', `${SMIME} -nodetach -binary -outform DER`],
  ])('%s passes only if FILE is what it holds', async (name, command) => {
    save(name, await stock(command));
    rmSync(box.path('app'), { force: true });
    expect(await verify(name)).toMatchObject({ status: 0, stderr: '' });
    expect(await verify('--output', 'app', name)).toMatchObject({ status: 0, stderr: '' });
    expect(await verify(name)).toMatchObject({ status: 0, stderr: '' });

    const warned = { status: 0, stderr: expect.stringContaining('warning: app was not verified') };
    save('app', TEXT.replace('last\n', 'last '));
    expect(await verify(name)).toMatchObject(warned);
    save('app', TEXT.replace('a dash', 'a  dash'));
    expect(await verify(name)).toMatchObject({ status: 1, stdout: expect.stringMatching(/\nunsigned: app: /) });
    expect(await verify('--output', '-', name)).toMatchObject(warned);
  });
});
