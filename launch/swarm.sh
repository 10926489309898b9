#!/usr/bin/env bash
# Run the sample city as a swarm of processes, or pass the arguments to `ambuswarm`.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
prepare ""
if [ $# -eq 0 ]; then
    set -- swarm
fi
exec "$venv/bin/ambuswarm" "$@"
