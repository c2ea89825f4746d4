import { Settings } from '../git/settings.js';
import { audit as auditRefs, servedForAudit } from '../team/audit.js';
import type { AuditReport } from '../team/audit-report.js';
import { inRepository } from '../team/served.js';
import { type HostOptions, libraryContext } from './host.js';

export interface AuditOptions extends Pick<HostOptions, 'cwd' | 'env'> {
  /** Judges everything again, from the root. Default: false. */
  readonly full?: boolean;
  /** As `--accept-rewrite`. */
  readonly acceptRewrite?: readonly string[];
}

/** As `keysign audit`, in a repository where `keysign policy trust` has run. A refusal is no error: look at `passed`. */
export function audit({ cwd, env, full, acceptRewrite }: AuditOptions = {}): Promise<AuditReport> {
  const context = libraryContext({ ...(cwd !== undefined && { cwd }), ...(env && { env }) });
  return inRepository({ context, settings: new Settings(context) }, async (place) => {
    const { report } = await auditRefs(place, await servedForAudit(place), { full, acceptRewrite });
    return report;
  });
}
