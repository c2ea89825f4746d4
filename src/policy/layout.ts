// Where a repository keeps its policy.

export const POLICY_DIRECTORY = '.keysign';
export const POLICY_CONFIG: string = `${POLICY_DIRECTORY}/config`;
