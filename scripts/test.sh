#!/usr/bin/env bash
# Runs the tests in a virtual environment (.venv, or $VENV), which it sets up if that is missing or out of date.
# Arguments go to pytest. With --quick, the tests take about a minute.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
extras=${EXTRAS:-test}
installed="$venv/installed-$extras.toml"

if ! cmp -s pyproject.toml "$installed"; then
  [ -x "$venv/bin/python" ] || python3 -m venv "$venv"
  "$venv/bin/python" -m pip install --quiet --no-compile torch==2.13.0 uv
  # uv is many times quicker than pip, but knows nothing of pip's settings, such as a private index.
  "$venv/bin/python" -m uv pip install --quiet --editable ".[$extras]" torch==2.13.0 ||
    "$venv/bin/python" -m pip install --quiet --no-compile --editable ".[$extras]"
  cp pyproject.toml "$installed"
fi

if [[ " $* " == *" --quick "* ]]; then
  set -- -q -n 2 --dist worksteal "$@"
fi
# Packages are installed without bytecode, so each process that a test starts would compile torch's source again.
unset PYTHONDONTWRITEBYTECODE
# Idle threads must sleep, or two workers would spin in each other's way.
export OMP_WAIT_POLICY=${OMP_WAIT_POLICY:-PASSIVE}
exec "$venv/bin/python" -m pytest "$@"
