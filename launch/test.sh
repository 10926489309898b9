#!/usr/bin/env bash
# Lint, types and tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
prepare "[dev]"
cd "$root"
"$venv/bin/ruff" check .
"$venv/bin/ruff" format --check .
launch/types.sh
exec "$venv/bin/pytest" "$@"
