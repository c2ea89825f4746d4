// Which site is asked, and which token it gets. Each token's value is its variable's name. Nothing is sent.
import { expect, test } from 'vitest';
import { giteaLogin, githubLogin, gitlabLogin } from '../../../src/signers/sites/logins.js';

const [OWN, OTHER] = ['https://git.example.com', 'https://other.example.com'];
const [GITHUB, CLOUD, GITLAB] = ['https://github.com', 'https://example.ghe.com', 'https://gitlab.com'];
const tokens = (...names) => Object.fromEntries(names.map((name) => [name, name]));

test.each([
  [{}, undefined, GITLAB, true],
  [{}, OWN, OWN, false],
  [{ GITLAB_HOST: 'git.example.com' }, undefined, OWN, true],
  [{ GITLAB_HOST: `${OWN}/` }, GITLAB, GITLAB, false],
  [{ GITLAB_HOST: OWN }, `${OWN}:8443`, `${OWN}:8443`, false],
  [{ GITLAB_HOST: OWN }, `${OWN}/pages`, `${OWN}/pages`, false],
  [{ GITLAB_HOST: '', GITLAB_URI: OWN, GL_HOST: OTHER }, undefined, OWN, true],
  [{ GL_HOST: 'GIT.example.com:443' }, undefined, OWN, true],
  [{ GITLAB_API_HOST: 'git.example.com' }, undefined, OWN, true],
  [{ GITLAB_HOST: OWN, GITLAB_API_HOST: OTHER }, undefined, OWN, false],
  [{ CI_SERVER_URL: OWN }, undefined, OWN, true],
  [{ CI_SERVER_URL: OWN, GITLAB_HOST: OTHER }, undefined, OWN, false],
  [{ CI_SERVER_URL: OWN, GITLAB_HOST: OTHER }, OTHER, OTHER, true],
])('GitLab under %j, given %s, is %s, with the token: %s', (env, given, url, hasToken) => {
  const login = gitlabLogin({ ...tokens('GITLAB_TOKEN', 'CI_JOB_TOKEN'), ...env }, given);
  expect([login.url, login.token]).toEqual([url, hasToken ? 'GITLAB_TOKEN' : undefined]);
});

const PLAIN = tokens('GH_TOKEN');
const ALL = tokens('GH_TOKEN', 'GITHUB_TOKEN', 'GH_ENTERPRISE_TOKEN');
test.each([
  [ALL, undefined, GITHUB, 'GITHUB_TOKEN'],
  [PLAIN, undefined, GITHUB, 'GH_TOKEN'],
  [tokens('GH_ENTERPRISE_TOKEN'), undefined, GITHUB, undefined],
  [ALL, OWN, OWN, undefined],
  [ALL, CLOUD, CLOUD, undefined],
  [{ ...ALL, GH_HOST: 'example.ghe.com' }, undefined, CLOUD, 'GITHUB_TOKEN'],
  [{ ...ALL, GH_HOST: 'example.ghe.com' }, GITHUB, GITHUB, undefined],
  [{ ...ALL, GH_HOST: 'git.example.com' }, undefined, OWN, 'GH_ENTERPRISE_TOKEN'],
  [{ ...ALL, GH_HOST: 'git.example.com' }, OTHER, OTHER, undefined],
  [{ ...tokens('GITHUB_ENTERPRISE_TOKEN'), GH_HOST: OWN }, undefined, OWN, 'GITHUB_ENTERPRISE_TOKEN'],
  [{ ...tokens('GH_TOKEN', 'GITHUB_TOKEN'), GH_HOST: OWN }, undefined, OWN, undefined],
  [{ ...PLAIN, GITHUB_SERVER_URL: OWN }, undefined, OWN, 'GH_TOKEN'],
  [{ ...PLAIN, GITHUB_SERVER_URL: OWN, GH_HOST: 'github.com' }, undefined, OWN, undefined],
  [{ ...ALL, GITHUB_API_URL: `${OWN}/api/v3`, GH_HOST: OTHER }, undefined, OWN, 'GITHUB_TOKEN'],
  [{ ...ALL, GITHUB_SERVER_URL: OWN }, GITHUB, GITHUB, undefined],
])('GitHub under %j, given %s, is %s, with the token %s', (env, given, url, token) => {
  const login = githubLogin(env, given);
  expect([login.url, login.token]).toEqual([url, token]);
});

test.each([
  [`${OWN}/`, 'GITEA_TOKEN'],
  [undefined, undefined],
  [OTHER, undefined],
  ['http://git.example.com', undefined],
])('Gitea under GITEA_INSTANCE_URL=%s gets the token %s', (site, token) => {
  expect(giteaLogin({ ...ALL, ...tokens('GITEA_TOKEN'), GITEA_INSTANCE_URL: site }, OWN).token).toBe(token);
});

test('a variable that names no site is an error, and is not quoted', () => {
  expect(() => gitlabLogin({ GITLAB_HOST: 'dev:secret@git.example.com' })).toThrow(/^GITLAB_HOST has a user name/);
  expect(() => githubLogin({ GH_HOST: 'ssh://git.example.com' })).toThrow('GH_HOST is not an https URL');
});
