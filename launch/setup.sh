# Sourced by swarm.sh and test.sh. `prepare EXTRAS` makes .venv and installs into it: on first use,
# when pyproject.toml or the search kernel has changed, and when a compiler has been installed.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

kernel_inputs() {
    cat "$root/setup.py" "$root"/core/kernel/*.py "$root"/core/kernel/*.pxd | cksum
    ls "$root"/core/kernel/*.so 2>/dev/null || "$venv/bin/python" -c '
import os, shutil, sysconfig
compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
print(shutil.which(compiler.split()[0]), os.path.exists(sysconfig.get_path("include") + "/Python.h"))'
}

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
    if ! cmp -s "$root/pyproject.toml" "$stamp" || ! cmp -s <(kernel_inputs) "$venv/kernel"; then
        echo "Installing into $venv ..." >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable "$root$extras" >&2
        cp "$root/pyproject.toml" "$stamp"
        kernel_inputs >"$venv/kernel"
    fi
}
