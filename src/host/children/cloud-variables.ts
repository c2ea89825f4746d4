// The variables that hold a cloud's credentials. Only a child that may need them inherits them.

export type Cloud = 'aws' | 'google' | 'azure' | 'vault';

const CREDENTIAL_VARIABLES: Readonly<Record<Cloud, RegExp>> = {
  aws: /^AWS_(ACCESS_KEY_ID|SECRET_(ACCESS_)?KEY|SESSION_TOKEN|SECURITY_TOKEN|CONTAINER_AUTHORIZATION_TOKEN)$/i,
  google: /^(CLOUDSDK_AUTH_ACCESS_TOKEN|GOOGLE_OAUTH_ACCESS_TOKEN)$/i,
  azure: /^(AZURE_(CLIENT_SECRET|CLIENT_CERTIFICATE_PASSWORD|PASSWORD)|IDENTITY_HEADER|MSI_SECRET)$/i,
  vault: /^(VAULT|BAO)_(TOKEN|MFA|HEADERS|CLIENT_KEY_BYTES)$/i,
};

/** The cloud whose credential a variable holds, if any. */
export function cloudOfVariable(name: string): Cloud | undefined {
  return (Object.keys(CREDENTIAL_VARIABLES) as Cloud[]).find((cloud) => CREDENTIAL_VARIABLES[cloud].test(name));
}
