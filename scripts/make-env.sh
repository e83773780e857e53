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
  exec "$PYTHON" scripts/link_env.py
fi

remembered=$(sed -n 's/^existing //p' .venv/firefrac-env.txt 2>/dev/null || true)
for python in "$remembered" python3 python; do
  if [ -n "$python" ] && has_firedrake "$python"; then
    exec "$python" scripts/link_env.py
  fi
done

python=$(bash scripts/build-firedrake.sh)
exec "$python" scripts/link_env.py --ours
