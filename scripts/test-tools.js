// Makes sure that the real tools which judge the tests are there. No test is skipped for want of one.
import { requirePackages } from './debian-packages.js';
import { provideSshd } from './sshd.js';

const PACKAGES = [
  [
    'git',
    'gnupg',
    'gpgsm',
    'openssh-client',
    'libwrap0',
    'libnss-wrapper',
    'openssl',
    'sq',
    'putty-tools',
    'pinentry-curses',
  ],
  ['git-crypt', 'git-remote-gcrypt', 'gpgv', 'devscripts'],
  ['softhsm2', 'opensc', 'p11-kit', 'gnutls-bin', 'p11-kit-modules', 'libnss3-tools'],
  ['opensc-pkcs11', 'ykcs11', 'libpcsclite-dev'],
  ['swtpm', 'swtpm-tools', 'tpm2-tools', 'tpm2-openssl', 'libtss2-tcti-swtpm0', 'libtpm2-pkcs11-1'],
  ['util-linux', 'iproute2'],
  ['bsdutils', 'procps', 'mandoc', 'zsh', 'fish', 'tzdata', 'gcc', 'g++', 'make', 'python3', 'libssl-dev'],
].flat();

requirePackages(PACKAGES);
provideSshd();
