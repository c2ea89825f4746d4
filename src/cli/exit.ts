export const EXIT = { success: 0, no: 1, failure: 2 } as const;
