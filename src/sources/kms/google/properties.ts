// gcloud's properties, and what they say about the way to Google.
import { join } from 'node:path';
import type { Context } from '../../../host/context.js';
import type { Route } from '../../../host/http/route.js';
import { readSections } from '../ini.js';
import { variable } from '../login.js';
import { baseUrl } from '../names.js';
import { firstSet, isOn, notFollowed, PYTHON_AUTHORITIES, type Setting } from '../settings.js';
import { settingsFile } from '../tool.js';

export const UNIVERSE = 'googleapis.com';
const ENDPOINT = 'api_endpoint_overrides/cloudkms';

export function gcloudDirectory(context: Context): string {
  const appData = context.platform === 'win32' && context.env.APPDATA;
  return variable(context, 'CLOUDSDK_CONFIG') ?? (appData ? join(appData, 'gcloud') : '~/.config/gcloud');
}

export function configurationFile(context: Context): string {
  const directory = gcloudDirectory(context);
  const active = settingsFile(context, join(directory, 'active_config')).toString().trim();
  const name = variable(context, 'CLOUDSDK_ACTIVE_CONFIG_NAME') ?? (active || 'default');
  return join(directory, 'configurations', `config_${name}`);
}

/** `name` is SECTION/PROPERTY. Its variable comes before the active configuration, which an empty one hides. */
export function property(context: Context, name: string): Setting | undefined {
  const own = `CLOUDSDK_${name.replace('/', '_').toUpperCase()}`;
  if (context.env[own] !== undefined) return firstSet(context, [own]);
  const [section = '', entry = ''] = name.split('/');
  const value = readSections(context, configurationFile(context)).get(section)?.get(entry);
  return value ? { name: `gcloud's ${name}`, value } : undefined;
}

/** A credential for another universe, such as a sovereign cloud, must not be sent to the public one. */
export function requireUniverse(context: Context, universe: Setting | undefined): void {
  if (!universe?.value || universe.value === UNIVERSE || property(context, ENDPOINT)) return;
  const hint = 'name its key service in CLOUDSDK_API_ENDPOINT_OVERRIDES_CLOUDKMS';
  throw notFollowed(universe.name, `the usual endpoint of another universe than ${UNIVERSE}`, hint);
}

export function googleEndpoint(context: Context): string {
  requireUniverse(context, firstSet(context, ['GOOGLE_CLOUD_UNIVERSE_DOMAIN']));
  requireUniverse(context, property(context, 'core/universe_domain'));
  const override = property(context, ENDPOINT);
  return override ? baseUrl(override.value, override.name) : `https://cloudkms.${UNIVERSE}`;
}

function proxyOf(context: Context): Route['proxy'] {
  const address = property(context, 'proxy/address');
  if (!address) return undefined;
  const part = (name: string): string => encodeURIComponent(property(context, `proxy/${name}`)?.value ?? '');
  const scheme = part('type').startsWith('socks') ? 'socks' : 'http';
  return {
    setting: address.name,
    url: `${scheme}://${part('username')}:${part('password')}@${address.value}:${part('port')}`,
  };
}

export function googleRoute(context: Context): Route {
  const endpoints = firstSet(context, ['GOOGLE_API_USE_MTLS_ENDPOINT']);
  const mutual =
    [
      firstSet(context, ['GOOGLE_API_USE_CLIENT_CERTIFICATE']),
      property(context, 'context_aware/use_client_certificate'),
      property(context, 'context_aware/always_use_mtls_endpoint'),
    ].find(isOn) ?? (endpoints?.value === 'always' ? endpoints : undefined);
  if (mutual)
    throw notFollowed(mutual.name, "a device's certificate", 'if the key may be used without one, unset that');
  const authorities = property(context, 'core/custom_ca_certs_file');
  return {
    onlyAuthorities: authorities && { setting: authorities.name, path: authorities.value },
    authorityVariables: PYTHON_AUTHORITIES,
    proxy: proxyOf(context),
  };
}
