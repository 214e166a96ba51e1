#!/usr/bin/env bash
# Runs the quick tests, and those of compiling and exporting, on the lowest or the newest versions that pyproject.toml
# accepts. Each set gets a virtual environment in $VENVS. PyPI's torch for Linux is a download of several gigabytes.
#
#   scripts/test_versions.sh [lowest] [newest]
set -euo pipefail
cd "$(dirname "$0")/.."
venvs=${VENVS:-build/versions}
[ $# -gt 0 ] || set -- lowest newest
unset PYTHONDONTWRITEBYTECODE
# The stand-in GPU is built against one release of torch.
unset TORCHHMM_STANDIN
export OMP_WAIT_POLICY=${OMP_WAIT_POLICY:-PASSIVE}

status=0
for choice in "$@"; do
  case $choice in
    lowest) resolution=lowest-direct ;;
    newest) resolution=highest ;;
    *) echo "usage: $0 [lowest] [newest]" >&2; exit 2 ;;
  esac
  python="$venvs/$choice/bin/python"
  [ -x "$python" ] || python3 -m venv "$venvs/$choice"
  "$python" -m pip install --quiet uv
  "$python" -m uv pip install --quiet --upgrade --resolution "$resolution" --editable ".[test]"
  "$python" -m uv pip list --quiet | grep -E '^(torch|numba|numpy|typer|triton) '
  export NUMBA_CACHE_DIR="$venvs/$choice/kernels"
  "$python" -m pytest -q -n 2 --dist worksteal --tb=short --quick || status=1
  "$python" -m pytest -q -n 2 --dist worksteal --tb=short -m slow tests/nn/test_{export,pytorch_features}.py || status=1
done
exit $status
