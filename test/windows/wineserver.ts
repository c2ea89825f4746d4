// Keeps Windows running from the first test to the last, and ends all that still runs in it.
import { execFileSync, spawnSync } from 'node:child_process';
import { WINE_ENVIRONMENT } from './machine.js';

export default function setup() {
  const options = { env: WINE_ENVIRONMENT, stdio: 'ignore' };
  const stop = () => void spawnSync('wineserver', ['--kill'], options);
  stop();
  execFileSync('wineserver', ['--persistent'], options);
  // The first program starts Windows' services, which would hold a test's pipes open.
  execFileSync('wine', ['cmd', '/c', 'exit'], options);
  return stop;
}
