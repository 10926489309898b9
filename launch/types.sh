#!/usr/bin/env bash
# Strict mypy on the source. It needs a folder named like the package, so it runs through a link.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
ln -s "$root" "$folder/ambuswarm"
cd "$folder"
if [ $# -eq 0 ]; then
    set -- -p ambuswarm
fi
"$venv/bin/mypy" --config-file "$root/pyproject.toml" --cache-dir "$root/.mypy_cache" "$@"
