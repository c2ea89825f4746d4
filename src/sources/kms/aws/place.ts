// Which region of AWS is asked, and at which address.
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import type { Route } from '../../../host/http/route.js';
import { variable } from '../login.js';
import { baseUrl, endpointIn } from '../names.js';
import { PYTHON_AUTHORITIES } from '../settings.js';
import { awsSetting, configFile, readProfile } from './profile.js';

/** A region becomes a part of a host's name, so it may have no other shape. To aws, `fips-REGION` means FIPS. */
export const REGION = String.raw`(?!fips-)[a-z]{2,4}(?:-[a-z]+){1,2}-\d{1,2}`;

/** By the start of a region's name: the domain of its partition, and that for IPv4 and IPv6 together. */
const PARTITIONS: Readonly<Record<string, readonly [string, string]>> = {
  'cn-': ['amazonaws.com.cn', 'api.amazonwebservices.com.cn'],
  'eusc-': ['amazonaws.eu', 'api.amazonwebservices.eu'],
  'us-iso-': ['c2s.ic.gov', 'api.aws.ic.gov'],
  'us-isob-': ['sc2s.sgov.gov', 'api.aws.scloud'],
  'eu-isoe-': ['cloud.adc-e.uk', 'api.cloud-aws.adc-e.uk'],
  'us-isof-': ['csp.hci.ic.gov', 'api.aws.hci.ic.gov'],
};
const PUBLIC_PARTITION = ['amazonaws.com', 'api.aws'] as const;

type AwsService = 'kms' | 'sts';

/** For a key whose name has no region. */
export function configuredRegion(context: Context): string {
  const origin = ['AWS_REGION', 'AWS_DEFAULT_REGION'].find((name) => variable(context, name));
  const region = origin ? variable(context, origin) : readProfile(context).get('region');
  if (region && new RegExp(`^${REGION}$`).test(region)) return region;
  throw new KeysignError(
    'settings',
    region
      ? `${origin ?? configFile(context)} does not give a region of AWS, such as eu-west-1`
      : `no region of AWS is set in AWS_REGION or ${configFile(context)}`,
    'set AWS_REGION, or name the key by its ARN: awskms:///arn:aws:kms:REGION:ACCOUNT:key/ID',
  );
}

function isTrue(context: Context, name: string): boolean {
  return awsSetting(context, name)?.value.toLowerCase() === 'true';
}

/** A profile that is for a private endpoint or an emulator must not have its credentials sent to AWS. */
function configuredEndpoint(context: Context, service: AwsService): string | undefined {
  const profile = readProfile(context);
  if (isTrue(context, 'ignore_configured_endpoint_urls')) return undefined;
  const text = profile.get(`${service}.endpoint_url`) || profile.get('endpoint_url');
  return (
    endpointIn(context, service === 'kms' ? 'AWS_ENDPOINT_URL_KMS' : 'AWS_ENDPOINT_URL_STS', 'AWS_ENDPOINT_URL') ??
    (text ? baseUrl(text, "the AWS profile's endpoint_url") : undefined)
  );
}

function usualEndpoint(context: Context, service: AwsService, region: string): string {
  const [plain, dualStack] =
    Object.entries(PARTITIONS).find(([start]) => region.startsWith(start))?.[1] ?? PUBLIC_PARTITION;
  const isDualStack = isTrue(context, 'use_dualstack_endpoint');
  // In GovCloud, the usual endpoint of STS is the one for FIPS.
  const isFipsAlready = service === 'sts' && region.startsWith('us-gov-') && !isDualStack;
  const variant = isTrue(context, 'use_fips_endpoint') && !isFipsAlready ? '-fips' : '';
  return `https://${service}${variant}.${region}.${isDualStack ? dualStack : plain}`;
}

/** As in the aws tool, an endpoint that is named comes before the settings for FIPS and dual stack. */
export function endpointOf(context: Context, service: AwsService, region: string): string {
  return configuredEndpoint(context, service) ?? usualEndpoint(context, service, region);
}

export function awsRoute(context: Context): Route {
  const bundle = awsSetting(context, 'ca_bundle');
  return {
    onlyAuthorities: bundle && { setting: bundle.name, path: bundle.value },
    authorityVariables: PYTHON_AUTHORITIES,
  };
}
