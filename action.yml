name: keysign
description: Checks that each commit of a pull request, a push or a merge queue is signed by someone in .keysign/.

inputs:
  since:
    description: >-
      The full id of the commit that brought in .keysign/. With it, the default branch is authenticated from there, and
      not taken on trust, so it is recommended. Several ids are set apart by blanks or line ends.
    required: false
    default: ""
  revoked:
    description: >-
      Keys to refuse at once, whatever the policy says: SSH public keys, OpenPGP fingerprints or certificates, as in a file
      of revocations. Take them from a variable of the repository, which a request cannot change. An absolute path names
      such a file instead.
    required: false
    default: ""
  path:
    description: Where the repository is checked out, from the top of the workspace.
    required: false
    default: .

runs:
  using: composite
  # The workspace is the change under test. So npm and a version manager's node start in the action's own checkout,
  # where no .npmrc or .nvmrc of the change can reach them. Inputs come as variables, and so are never read as shell code.
  steps:
    - name: Build keysign
      shell: bash
      env:
        ACTION_PATH: ${{ github.action_path }}
      run: |
        unset NODE_OPTIONS NODE_PATH
        cd "$ACTION_PATH"
        if ! node -e 'const [a, b] = process.versions.node.split("."); process.exit(a * 1000 + +b < 20019 ? 1 : 0)'; then
          echo '::error title=keysign::keysign needs Node.js 20.19 or later on PATH: set that up before this step'
          exit 2
        fi
        # The build writes this file last. A job that uses the action twice builds it once.
        [ -f dist/BUNDLED-LICENSES.txt ] || node scripts/build.js

    - name: Check the signatures
      shell: bash
      env:
        ACTION_PATH: ${{ github.action_path }}
        INPUT_SINCE: ${{ inputs.since }}
        INPUT_REVOKED: ${{ inputs.revoked }}
        INPUT_PATH: ${{ inputs.path }}
      run: |
        unset NODE_OPTIONS NODE_PATH
        node=$(cd "$ACTION_PATH" && node -p process.execPath)
        set -f
        count=${GIT_CONFIG_COUNT:-0}
        for root in $INPUT_SINCE; do
          if [[ ! $root =~ ^([0-9a-fA-F]{40}|[0-9a-fA-F]{64})$ ]]; then
            echo '::error title=keysign::the input since takes only full commit ids'
            exit 2
          fi
          export "GIT_CONFIG_KEY_$count=keysign.since" "GIT_CONFIG_VALUE_$count=$root"
          count=$((count + 1))
        done
        if [[ $INPUT_REVOKED =~ [^[:space:]] ]]; then
          revoked=$INPUT_REVOKED
          if [[ $revoked != /* ]]; then
            revoked=$(mktemp "${RUNNER_TEMP:-/tmp}/keysign-revoked.XXXXXX")
            printf '%s\n' "$INPUT_REVOKED" > "$revoked"
          fi
          export "GIT_CONFIG_KEY_$count=keysign.revoked" "GIT_CONFIG_VALUE_$count=$revoked"
          count=$((count + 1))
        fi
        export GIT_CONFIG_COUNT=$count
        cd "$GITHUB_WORKSPACE"
        cd -- "$INPUT_PATH"
        exec "$node" "$ACTION_PATH/bin/keysign.js" check --ci
