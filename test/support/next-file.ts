// Runs before each test file in a worker that has run others. Only src/ and the packages stay loaded.
import { vi } from 'vitest';

vi.resetModules();
vi.restoreAllMocks();
vi.useRealTimers();
