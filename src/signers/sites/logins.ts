// Which site the user's variables name, and where each token may go. A site's URL may come from a stranger's file, so a
// token goes only to a site that a variable ties it to, as in gh, glab and tea.
import type { Environment } from '../../host/context.js';
import { siteUrl } from './api.js';

export interface Login {
  /** The site to ask. */
  readonly url: string;
  /** Undefined unless the user has a token for that very site. */
  readonly token: string | undefined;
  /** How a token gets there: "set GITLAB_TOKEN". */
  readonly tokenAdvice: string;
}

/** The site in the first of these variables that is set. It may be a URL, or a host alone. */
function siteIn(env: Environment, ...names: string[]): string | undefined {
  const name = names.find((one) => env[one]?.trim());
  if (name === undefined) return undefined;
  const text = env[name]?.trim() ?? '';
  return siteUrl(text.includes('://') ? text : `https://${text}`, name);
}

function tokenIn(env: Environment, ...names: string[]): string | undefined {
  return names.map((name) => env[name]?.trim()).find(Boolean);
}

export interface GithubUrls {
  readonly web: string;
  readonly api: string;
}

const GITHUB = 'https://github.com';

/** github.com and Enterprise Cloud, as opposed to an Enterprise Server. */
function isGithubCloud(web: string): boolean {
  return /^https:\/\/(github\.com|[^./]+\.ghe\.com)$/.test(web);
}

function githubAt(web: string): GithubUrls {
  return { web, api: isGithubCloud(web) ? web.replace('//', '//api.') : `${web}/api/v3` };
}

/** The site in the variables of Actions. If only one is set and has the usual form, the other is derived from it. */
function githubOfActions(env: Environment): GithubUrls | undefined {
  const [web, api] = [siteIn(env, 'GITHUB_SERVER_URL'), siteIn(env, 'GITHUB_API_URL')];
  if (!api) return web ? githubAt(web) : undefined;
  const implied = [api.replace(/\/api\/v3$/, ''), api.replace('//api.', '//')].find((one) => githubAt(one).api === api);
  return { web: web ?? implied ?? GITHUB, api };
}

/**
 * The URL to record for the site. Account numbers are specific to an API, so an unusual API's URL is recorded instead.
 */
function recordedUrl({ web, api }: GithubUrls): string {
  return githubAt(web).api === api ? web : api;
}

/** Without `given`, it is for the site that the variables name. */
export function githubLogin(env: Environment, given?: string): Login & GithubUrls {
  const [ofActions, ofGh] = [githubOfActions(env), siteIn(env, 'GH_HOST')];
  const named = ofActions ?? githubAt(ofGh ?? GITHUB);
  const url = given ?? recordedUrl(named);
  const isNamed = url === recordedUrl(named);
  const isGhHost = ofGh === undefined ? isNamed : url === ofGh;
  // gh keeps its plain tokens from an Enterprise Server, but a job on such a server has its own in GITHUB_TOKEN.
  const takesPlainToken = isNamed && (ofActions !== undefined || isGithubCloud(url));
  const variables = [
    ...(isGhHost && !isGithubCloud(url) ? ['GH_ENTERPRISE_TOKEN', 'GITHUB_ENTERPRISE_TOKEN'] : []),
    ...(takesPlainToken ? ['GITHUB_TOKEN'] : []),
    ...(takesPlainToken && isGhHost ? ['GH_TOKEN'] : []),
  ];
  const variable = takesPlainToken ? 'GITHUB_TOKEN' : variables[0];
  return {
    ...(isNamed ? named : githubAt(url)),
    url,
    token: tokenIn(env, ...variables),
    tokenAdvice: variable ? `set ${variable}` : 'and the site is yours, set GITHUB_SERVER_URL and GITHUB_TOKEN',
  };
}

const GLAB_HOSTS = ['GITLAB_HOST', 'GITLAB_URI', 'GL_HOST'];

/** Without `given`, it is for the site that the variables name. A job's own CI_JOB_TOKEN is never used. */
export function gitlabLogin(env: Environment, given?: string): Login {
  const named = siteIn(env, 'CI_SERVER_URL', ...GLAB_HOSTS, 'GITLAB_API_HOST') ?? 'https://gitlab.com';
  const url = given ?? named;
  return url === (siteIn(env, 'GITLAB_API_HOST', ...GLAB_HOSTS) ?? named)
    ? { url, token: tokenIn(env, 'GITLAB_TOKEN'), tokenAdvice: 'set GITLAB_TOKEN' }
    : { url, token: undefined, tokenAdvice: 'and the site is yours, set GITLAB_HOST and GITLAB_TOKEN' };
}

/** `url` is the top of the site. There is no default Gitea, so a token alone goes nowhere. */
export function giteaLogin(env: Environment, url: string): Login {
  const token = tokenIn(env, 'GITEA_TOKEN');
  return {
    url,
    token: token && url === siteIn(env, 'GITEA_INSTANCE_URL') ? token : undefined,
    tokenAdvice: 'and the site is your Gitea, set GITEA_INSTANCE_URL and GITEA_TOKEN',
  };
}
