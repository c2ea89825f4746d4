// The settings of the profile in use, from the two files that AWS's own tools share.
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { resolvePath } from '../../../host/files/paths.js';
import { isVisibleFile } from '../../../host/files/reading.js';
import { readSections, type Section } from '../ini.js';
import { variable } from '../login.js';
import { firstSet, notFollowed, type Setting } from '../settings.js';

/** The tool expands variables and `~USER` in such a path. To keysign, the file would seem not to be there. */
function pathIn(context: Context, name: string): string | undefined {
  const path = variable(context, name);
  if (!path || !/\$[\w{]|%\w+%|^~\w/.test(path) || isVisibleFile(resolvePath(context, path))) return path;
  throw notFollowed(name, 'a variable or a user in a path', 'write the path out');
}

export function configFile(context: Context): string {
  return pathIn(context, 'AWS_CONFIG_FILE') ?? '~/.aws/config';
}

export function credentialsFile(context: Context): string {
  return pathIn(context, 'AWS_SHARED_CREDENTIALS_FILE') ?? '~/.aws/credentials';
}

/** The last section with this kind and name, as in `[profile "NAME"]`. */
function sectionOf(config: ReadonlyMap<string, Section>, kind: string, name: string): Section | undefined {
  const plain = (title: string): string =>
    title === 'default' ? 'profile default' : title.replace(/["']/g, '').trimEnd().replace(/\s+/, ' ');
  return [...config].findLast(([title]) => plain(title) === `${kind} ${name}`)?.[1];
}

/** It also has what its `services` section says of single services, such as `kms.endpoint_url`. */
export function readProfile(context: Context): Section {
  const named = firstSet(context, ['AWS_PROFILE', 'AWS_DEFAULT_PROFILE']);
  const name = named?.value ?? 'default';
  const config = readSections(context, configFile(context));
  const inConfig = sectionOf(config, 'profile', name);
  const inCredentials = readSections(context, credentialsFile(context)).get(name);
  if (named && name !== 'default' && !inConfig && !inCredentials)
    throw new KeysignError(
      'settings',
      `${named.name} names a profile that is in neither ${configFile(context)} nor ${credentialsFile(context)}`,
      'to see the profiles, run: aws configure list-profiles',
    );
  const profile = new Map([...(inConfig ?? []), ...(inCredentials ?? [])]);
  // aws ignores this form, unless a plug-in is installed that follows it.
  const misplaced = ['kms', 'sts'].find((service) => profile.has(`${service}.endpoint_url`));
  if (misplaced)
    throw notFollowed(`the AWS profile's ${misplaced}`, "a plug-in's endpoint", 'move it to a services section');
  const servicesName = profile.get('services');
  const services = servicesName === undefined ? [] : sectionOf(config, 'services', servicesName);
  if (services) return new Map([...profile, ...[...services].filter(([setting]) => setting.includes('.'))]);
  throw new KeysignError('settings', `the AWS profile's services names no section of ${configFile(context)}`);
}

/** Most settings have a variable of the same name, which comes before the profile. */
export function awsSetting(context: Context, name: string): Setting | undefined {
  const own = firstSet(context, [`AWS_${name.toUpperCase()}`]);
  const value = own ? undefined : readProfile(context).get(name);
  return value ? { name: `the AWS profile's ${name}`, value } : own;
}
