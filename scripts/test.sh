#!/usr/bin/env bash
# Sets up a virtual environment (.venv, or $VENV) and runs the tests in it. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
[ -x "$venv/bin/python" ] || python3 -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --no-compile torch==2.13.0
"$venv/bin/python" -m pip install --quiet --no-compile --editable ".[${EXTRAS:-test}]"
exec "$venv/bin/python" -m pytest "$@"
