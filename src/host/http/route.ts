// What a service's own settings say about the way to it. Each `setting` is a name for messages.

/** Certificates in PEM: a file, a directory of files, or the text itself. */
export type AuthoritySource = { readonly setting: string } & ({ readonly path: string } | { readonly text: string });

export interface ClientCertificate {
  readonly setting: string;
  /** Both in PEM. */
  readonly cert: string;
  readonly key: string;
}

export interface Route {
  /** When it is set, no other authorities count. */
  readonly onlyAuthorities?: AuthoritySource | undefined;
  /** Variables that the service's tool shares with other programs. They add to the usual authorities. */
  readonly authorityVariables?: readonly string[];
  /** Shown if the server's certificate is not accepted. */
  readonly certificateHints?: readonly string[];
  readonly client?: ClientCertificate | undefined;
  /** The name that the server's certificate must have, in place of the URL's host. */
  readonly serverName?: string | undefined;
  /** A Unix socket to connect to, in place of the URL's host. */
  readonly socket?: string | undefined;
  /** It replaces the proxy variables, NO_PROXY included. */
  readonly proxy?: { readonly setting: string; readonly url: string } | undefined;
}
