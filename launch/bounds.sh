#!/usr/bin/env bash
# Run the kernel's tests on a copy of it that checks every index.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
python=${PYTHON:-$PWD/.venv/bin/python}
copy=$(mktemp -d)
trap 'rm -r "$copy"' EXIT
mkdir "$copy/ambuswarm"
tar -c --exclude='./.*' --exclude=./build --exclude=./runs --exclude='*.so' . | tar -x -C "$copy/ambuswarm"
cd "$copy/ambuswarm"
AMBUSWARM_BOUNDS_CHECKS=1 "$python" setup.py --quiet build_ext --inplace
# A function that cannot raise reports a bad index as a warning.
CI=1 PYTHONPATH=$copy "$python" -m pytest -q -W error::pytest.PytestUnraisableExceptionWarning \
    tests/core/test_kernel.py tests/agents/protocol/test_positioning.py
