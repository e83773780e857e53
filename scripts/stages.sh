# What the two builds of Firedrake share. A build lives in the user's cache folder, goes in stages
# that are not repeated once finished, and prints the path of its interpreter.
set -euo pipefail
exec 3>&1 1>&2  # only the interpreter's path goes to standard output

scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
constraints=$scripts/constraints.txt
cache=${FIREFRAC_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/firefrac}

fail() { printf '\n%s\n' "$@"; exit 1; }

cannot_build() {
  fail "$@" "Or install Firedrake as https://www.firedrakeproject.org/install.html describes, and run" \
    "    make env PYTHON=/path/to/its/python"
}

# Chooses the build's folder from a description of it. Of the pinned versions, only those count that
# are compiled against something else.
locate() {
  local key
  key=$({
    printf '%s\n' "$@"
    grep -iE '^(petsc|petsc4py|firedrake|firedrake-rtree|libsupermesh|h5py|mpi4py|numpy)==' "$constraints"
  } | sha256sum | cut -c1-12)
  mkdir -p "$cache"
  home=$(cd "$cache" && pwd)/firedrake-$key
  venv=$home/venv
}

finished() { [ -e "$home/firedrake.done" ]; }

begin() {
  mkdir -p "$home"
  cd "$home"
  exec 9>lock
  flock -n 9 || { echo "Waiting for another build in $home"; flock 9; }
  echo "Building Firedrake in $home. This happens once and takes $1 on two cores."
  # What is set for another installation must not reach this one.
  unset PETSC_DIR PETSC_ARCH PYTHONPATH MAKEFLAGS MFLAGS MAKELEVEL PYTHON HDF5_DIR
  export PATH=$venv/bin:$PATH PYTHONNOUSERSITE=1 OMP_NUM_THREADS=1
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
}

pip_install() { "$venv/bin/python" -m pip install -c "$constraints" "$@"; }

# These packages link to each other by path: no build isolation, and no wheel from another build.
# Reinstalling replaces whatever an interrupted attempt left.
compile() { pip_install --no-build-isolation --no-cache-dir --no-deps --force-reinstall "$@"; }

install_build_tools() {
  pip_install numpy Cython pybind11 pkgconfig patchelf mpi4py islpy loopy petsctools rtree \
    firedrake-rtree "$@"
}

compile_h5py() { CC=mpicc CFLAGS='-O1 -g0' HDF5_MPI=ON compile --no-binary h5py h5py; }

compile_firedrake() { CC=mpicc CXX=mpicxx CFLAGS='-O2 -g0' compile firedrake; }

stage_firedrake() {
  pip_install --no-build-isolation firedrake  # its dependencies
  "$venv/bin/python" -c 'import firedrake'
}

# Runs a stage unless its stamp exists. The stage has its own process group, so that an
# interruption ends every compiler it started.
stage() {
  local name=$1 title=$2 log=$home/$1.log start=$SECONDS shown=0
  [ ! -e "$home/$name.done" ] || return 0
  echo "$title (log: $log)"
  set -m
  "stage_$name" </dev/null >"$log" 2>&1 3>&- &
  local job=$!
  set +m
  trap 'kill -- -$job 2>/dev/null; fail "Interrupted. Run make again to go on from this stage."' INT TERM HUP
  while kill -0 $job 2>/dev/null; do
    sleep 1
    if [ $((SECONDS - start)) -ge $((shown + 30)) ]; then
      shown=$((SECONDS - start))
      echo "      still at work, $shown s"
    fi
  done
  trap - INT TERM HUP
  wait $job || {
    kill -- -$job 2>/dev/null || true
    tail -n 30 "$log"
    fail "This stage failed; its log is $log. Run make again to go on from it."
  }
  touch "$home/$name.done"
  echo "      done in $((SECONDS - start)) s"
}
