# Sourced by swarm.sh and test.sh. `prepare EXTRAS` makes .venv and installs into it, on first
# use and whenever pyproject.toml has changed.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

prepare() {
    local extras=$1 python=${PYTHON:-python3}
    local stamp="$venv/installed${extras//[^a-z]/-}"
    if [ ! -x "$venv/bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "Ambuswarm needs Python 3.11 or newer. Set PYTHON to one." >&2
            exit 2
        fi
        "$python" -m venv "$venv"
    fi
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing into $venv ..." >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable "$root$extras" >&2
        cp "$root/pyproject.toml" "$stamp"
    fi
}
