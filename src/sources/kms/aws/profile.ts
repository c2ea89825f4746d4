// The settings of the profile in use, from the two files that AWS's own tools share.
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { readSections, type Section } from '../ini.js';
import { variable } from '../login.js';
import { firstSet, type Setting } from '../settings.js';

export function configFile(context: Context): string {
  return variable(context, 'AWS_CONFIG_FILE') ?? '~/.aws/config';
}

export function credentialsFile(context: Context): string {
  return variable(context, 'AWS_SHARED_CREDENTIALS_FILE') ?? '~/.aws/credentials';
}

/** It has the settings of its `services` section too, such as `kms.endpoint_url`. */
export function readProfile(context: Context): Section {
  const named = firstSet(context, ['AWS_PROFILE', 'AWS_DEFAULT_PROFILE']);
  const name = named?.value ?? 'default';
  const config = readSections(context, configFile(context));
  const isOwn = (title: string): boolean => title === `profile ${name}` || (title === name && name === 'default');
  const inConfig = [...config].findLast(([title]) => isOwn(title))?.[1];
  const inCredentials = readSections(context, credentialsFile(context)).get(name);
  if (named && name !== 'default' && !inConfig && !inCredentials)
    throw new KeysignError(
      'settings',
      `${named.name} names a profile that is in neither ${configFile(context)} nor ${credentialsFile(context)}`,
      'to see the profiles, run: aws configure list-profiles',
    );
  const profile = new Map([...(inConfig ?? []), ...(inCredentials ?? [])]);
  const services = profile.has('services') ? config.get(`services ${profile.get('services')}`) : [];
  if (services) return new Map([...profile, ...services]);
  throw new KeysignError('settings', `the AWS profile's services names no section of ${configFile(context)}`);
}

/** Most settings have a variable of the same name, which comes before the profile. */
export function awsSetting(context: Context, name: string): Setting | undefined {
  const own = firstSet(context, [`AWS_${name.toUpperCase()}`]);
  const value = own ? undefined : readProfile(context).get(name);
  return value ? { name: `the AWS profile's ${name}`, value } : own;
}
