/** `no` means that the command worked and its answer is negative, as for a bad signature. `failure` is an error. */
export const EXIT = { success: 0, no: 1, failure: 2 } as const;
