#!/usr/bin/env bash
# Finds Firedrake, or builds it, and puts the checkout's .venv on top of it.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd -P)
cd "$root"

# Whether an interpreter has a Firedrake of its own; a checkout's .venv only borrows one.
has_firedrake() {
  "$1" -c 'import importlib.util, os, sys
borrowed = os.path.exists(os.path.join(sys.prefix, "firefrac-env.txt"))
sys.exit(borrowed or importlib.util.find_spec("firedrake") is None)' 2>/dev/null
}

if [ -n "${PYTHON:-}" ]; then
  has_firedrake "$PYTHON" || {
    echo "PYTHON=$PYTHON has no Firedrake of its own. Name an interpreter that has," \
      "or leave PYTHON unset to have Firedrake built." >&2
    exit 1
  }
  exec "$PYTHON" scripts/link_env.py existing
fi

{ read -r route remembered <.venv/firefrac-env.txt; } 2>/dev/null || route= remembered=
if [ -z "${FROM:-}" ]; then
  [ "$route" = existing ] || remembered=
  for python in "$remembered" python3 python; do
    if [ -n "$python" ] && has_firedrake "$python"; then
      exec "$python" scripts/link_env.py existing
    fi
  done
fi

# Their set-up makes shell functions of these commands, and exports where the programs are.
for conda in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
  conda=$(command -v "$conda") && break
done
[[ $route =~ ^(conda|debian)$ ]] || route=$([ -n "$conda" ] && echo conda || echo debian)
route=${FROM:-$route}
[[ $route =~ ^(conda|debian)$ ]] || { echo "FROM is conda or debian, not $route." >&2; exit 1; }
python=$(bash "scripts/build-$route.sh" "$conda")
exec "$python" -s scripts/link_env.py "$route"
