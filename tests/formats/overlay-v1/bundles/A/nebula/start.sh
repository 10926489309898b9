#!/bin/sh
# Runs this machine's part of the overlay network in the foreground, as root.
set -eu
command -v nebula >/dev/null || {
    echo "nebula is not on the PATH. Install Nebula 1.6 or newer, as with: sudo apt install nebula" >&2
    exit 2
}
cd "$(dirname "$0")"
exec nebula -config . "$@"
