// The completion scripts. Each holds a table of what to offer at each position (places.ts), and a function that reads
// the typed words to find the cursor's position. No script starts keysign.
import type { Command } from 'commander';
import { shellWord } from '../../encoding/escape.js';
import { type Completion, placesOf } from './places.js';

/** Defines `_keysign_offers` for bash and zsh, which sets `offers` for a position, or fails if there is no such one. */
function table(program: Command, show: (offer: Completion) => string): string {
  const cases = placesOf(program).map(
    ([name, offers]) => `    ${shellWord(name)}) offers=(${offers.map(show).map(shellWord).join(' ')}) ;;`,
  );
  return `_keysign_offers() {
  offers=()
  case $1 in
${cases.join('\n')}
    *) return 1 ;;
  esac
}`;
}

/** For bash and zsh. From the words before the cursor and `current`, it sets `offers`, and fails if files are wanted. */
const WALK = `_keysign_walk() {
  local at=keysign option= operands=0 ended= word
  for word in "$@"; do
    if [[ -n $option ]]; then
      [[ $word == '=' ]] || option=
    elif [[ -z $ended && $word == -- ]]; then
      ended=1
    elif [[ -z $ended && $word == -?* ]]; then
      _keysign_offers "$at $word" && option=$word
    elif ((operands == 0)) && _keysign_offers "$at $word -"; then
      at="$at $word"
    else
      operands=$((operands + 1))
    fi
  done
  if [[ -n $option ]]; then
    _keysign_offers "$at $option"
  elif [[ -z $ended && $current == -* ]]; then
    _keysign_offers "$at -"
  else
    _keysign_offers "$at $operands"
  fi
  ((\${#offers[@]} > 0))
}`;

export function bash(program: Command): string {
  return `# Written by \`keysign completions bash\`.
${table(program, ({ word }) => word)}

${WALK}

_keysign() {
  # bash makes three words of --format=ssh.
  local offers offer current=$2 count=$((COMP_CWORD - 1))
  COMPREPLY=()
  _keysign_walk "\${COMP_WORDS[@]:1:count}" || return 0
  compopt +o default +o bashdefault 2>/dev/null
  for offer in "\${offers[@]}"; do
    [[ $offer == "$current"* ]] && COMPREPLY+=("$offer")
  done
  return 0
}

complete -o default -o bashdefault -F _keysign keysign
`;
}

export function zsh(program: Command): string {
  return `#compdef keysign
# Written by \`keysign completions zsh\`.
${table(program, ({ word, description }) => (description ? `${word}:${description}` : word))}

${WALK}

_keysign() {
  local -a offers before
  before=("\${(@)words[2,CURRENT-1]}")
  compset -P 1 '--*=' && before+=("\${IPREFIX%=}")
  local current=$PREFIX
  if _keysign_walk "\${before[@]}"; then
    _describe keysign offers
  else
    _files
  fi
}

# As a file in fpath, this is the body of the first call.
if [[ \${funcstack[1]} == _keysign ]]; then
  _keysign "$@"
else
  compdef _keysign keysign
fi
`;
}

const fishWord = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;

export function fish(program: Command): string {
  const cases = placesOf(program).map(([name, offers]) => {
    const words = offers.flatMap(({ word, description }) => [word, description]).map(fishWord);
    return `    case ${fishWord(name)}\n      ${words.length > 0 ? `printf '%s\\t%s\\n' ${words.join(' ')}` : 'true'}`;
  });
  return `# Written by \`keysign completions fish\`.
function __keysign_offers -a place
  switch $place
${cases.join('\n')}
    case '*'
      return 1
  end
end

function __keysign_walk
  set -l at keysign
  set -l operands 0
  set -l option
  set -l ended
  set -l before (commandline -opc)
  set -l current (commandline -ct)
  set -l prefix (string match -r -- '^--[^=]+=' "$current")
  set -e before[1]
  for word in $before (string trim -r -c = -- "$prefix" | string match -v '')
    if test -n "$option"
      set option
    else if test -z "$ended"; and contains -- "$word" --
      set ended 1
    else if test -z "$ended"; and string match -qr -- '^-.' "$word"
      __keysign_offers "$at $word" >/dev/null; and set option $word
    else if test $operands = 0; and __keysign_offers "$at $word -" >/dev/null
      set at "$at $word"
    else
      set operands (math $operands + 1)
    end
  end
  set -l place "$at $operands"
  if test -n "$option"
    set place "$at $option"
  else if test -z "$ended"; and string match -q -- '-*' "$current"
    set place "$at -"
  end
  set -l offers (__keysign_offers $place)
  set -q offers[1]; and printf '%s\\n' "$prefix"$offers
end

complete -c keysign -e
complete -c keysign -n '__keysign_walk >/dev/null' -f -a '(__keysign_walk)'
`;
}
