#!/usr/bin/env bash
# Lint, types and tests. Arguments go to pytest: `-n 0` runs the tests in one process.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
prepare "[dev]"
cd "$root"
"$venv/bin/ruff" check .
"$venv/bin/ruff" format --check .
launch/types.sh
# A file's tests stay together, as they share its servers and its browser.
exec "$venv/bin/pytest" -n logical --maxprocesses 8 --dist loadfile "$@"
