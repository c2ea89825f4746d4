// Preloaded into a call, to report the milliseconds of CPU time that it and its children have used.
const { readdirSync, readFileSync, writeFileSync } = require('node:fs');

/** Linux gives times in /proc in hundredths of a second. */
const MS_PER_TICK = 10;

/** A process's parent, its own CPU time, and that of the children that it has waited for. See proc(5). */
function statOf(pid) {
  const text = readFileSync(`/proc/${pid}/stat`, 'latin1');
  const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
  const [user, system, childrenUser, childrenSystem] = fields.slice(11, 15).map((ticks) => ticks * MS_PER_TICK);
  return { parent: Number(fields[1]), own: user + system, waitedFor: childrenUser + childrenSystem };
}

/** keysign does not wait for a git process that it has stopped, so the shell's `time` would miss that one. */
function timeOfRemainingChildren() {
  let total = 0;
  for (const pid of readdirSync('/proc').filter((name) => /^\d+$/.test(name))) {
    try {
      const { parent, own, waitedFor } = statOf(pid);
      if (parent === process.pid) total += own + waitedFor;
    } catch (error) {
      // Somebody else's process has ended meanwhile, or is hidden.
      if (!['ENOENT', 'ESRCH', 'EACCES', 'EPERM'].includes(error.code)) throw error;
    }
  }
  return total;
}

process.on('exit', () => {
  const { user, system } = process.cpuUsage();
  const total = (user + system) / 1000 + statOf('self').waitedFor + timeOfRemainingChildren();
  writeFileSync(process.env.CPU_FILE, String(total));
});
