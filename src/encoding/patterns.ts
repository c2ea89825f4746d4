// OpenSSH's patterns: ssh_config(5), PATTERNS.

/** `*` matches any run of bytes and `?` one byte. The time is bounded by the product of the two lengths. */
export function matchesPattern(name: string, pattern: string): boolean {
  if (!/[*?]/.test(pattern)) return name === pattern;
  const text = Buffer.from(name).toString('latin1');
  const glob = Buffer.from(pattern).toString('latin1');
  let inText = 0;
  let inGlob = 0;
  let star = -1;
  let starEnd = 0;
  while (inText < text.length) {
    if (glob[inGlob] === '*') {
      star = inGlob++;
      starEnd = inText;
    } else if (glob[inGlob] === '?' || glob[inGlob] === text[inText]) {
      inGlob++;
      inText++;
    } else if (star >= 0) {
      inGlob = star + 1;
      inText = ++starEnd;
    } else {
      return false;
    }
  }
  while (glob[inGlob] === '*') inGlob++;
  return inGlob === glob.length;
}

/** A comma-separated list matches when one pattern does and no `!` pattern does. */
export function matchesPatternList(name: string, list: string): boolean {
  let matched = false;
  for (const pattern of list.split(',')) {
    if (!pattern.startsWith('!')) matched ||= pattern !== '' && matchesPattern(name, pattern);
    else if (matchesPattern(name, pattern.slice(1))) return false;
  }
  return matched;
}
