#!/bin/sh
# Runs this bundle in the foreground. Arguments go to `ambuswarm agent`.
set -eu
PATH="$PATH:/opt/ambuswarm/venv/bin"
program=$(command -v ambuswarm) || {
    echo "ambuswarm is not on the PATH, nor in /opt/ambuswarm/venv. Install it first." >&2
    exit 2
}
program=$(cd "$(dirname "$program")" && pwd)/ambuswarm
cd "$(dirname "$0")"
set -a
AMBUSWARM_STATE=${AMBUSWARM_STATE:-state}
. ./settings.env
if [ -f local.env ]; then . ./local.env; fi
exec "$program" agent "$@"
