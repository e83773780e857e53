#!/usr/bin/env bash
# Builds PETSc and Firedrake from Debian 12 and PyPI, at the versions in constraints.txt, into the
# user's cache folder, and prints the path of the interpreter. Finished stages are not repeated.
set -euo pipefail
exec 3>&1 1>&2  # only the interpreter's path goes to standard output

scripts=$(cd "$(dirname "$0")" && pwd)
constraints=$scripts/constraints.txt
cache=${FIREFRAC_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/firefrac}
recipe=1  # raise this when a change below needs a new build
system_python=/usr/bin/python3

debian_packages=(
  ca-certificates git python3 python3-venv python3-dev
  build-essential gfortran pkg-config cmake ninja-build bison flex zlib1g-dev
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libhwloc-dev
  libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev
  libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2  # the gmsh wheel links to these
)

fail() { printf '\n%s\n' "$@"; exit 1; }

install_debian_packages() {
  command -v dpkg-query >/dev/null || fail \
    "Firedrake was not found, and this script can only build it on Debian." \
    "Install it as https://www.firedrakeproject.org/install.html describes, then run" \
    "    make env PYTHON=/path/to/its/python"
  local installed missing=() package sudo=()
  installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "${debian_packages[@]}" 2>/dev/null || true)
  for package in "${debian_packages[@]}"; do
    grep -qx "installed $package" <<<"$installed" || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  local remedy=("Ask an administrator to run this, then run make again:"
    "    apt-get update && apt-get install --no-install-recommends ${missing[*]}")
  echo "Installing Debian packages: ${missing[*]}"
  if [ "$(id -u)" != 0 ]; then
    { command -v sudo >/dev/null && sudo true; } || fail "That needs root." "${remedy[@]}"
    sudo=(sudo)
  fi
  local apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive)
  # The first command completes an installation that was interrupted.
  "${apt[@]}" dpkg --configure -a && "${apt[@]}" apt-get update -q &&
    "${apt[@]}" apt-get install -y -q --no-install-recommends "${missing[@]}" ||
    fail "The Debian packages could not be installed." "${remedy[@]}"
}

pip_install() { "$venv/bin/python" -m pip install -c "$constraints" "$@"; }

# These packages link to each other by path: no build isolation, and no wheel from another build.
# Reinstalling replaces whatever an interrupted attempt left.
compile() { pip_install --no-build-isolation --no-cache-dir --no-deps --force-reinstall "$@"; }

stage_tools() {
  rm -rf "$venv"
  "$system_python" -m venv "$venv"
  pip_install -U pip setuptools wheel
  pip_install numpy Cython pybind11 pkgconfig patchelf mpi4py islpy loopy petsctools rtree \
    firedrake-rtree libsupermesh
}

stage_petsc() {
  local scotch
  scotch=$(printf "$lib/lib%s.so," ptesmumps ptscotch ptscotcherr esmumps scotch scotcherr)
  # No hypre: this PETSc does not compile against Debian 12's. GAMG is the multigrid.
  # Library lists take the form [a,b], since a quoted list is cut at its first space.
  PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-make-np=$(nproc)
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
    --with-blaslapack-lib=-lopenblas --with-zlib --with-metis --with-suitesparse
    --with-scalapack-lib=-lscalapack-openmpi --with-mumps
    --with-ptscotch-include=/usr/include/scotch --with-ptscotch-lib=[${scotch%,}]
    --with-hdf5-include=/usr/include/hdf5/openmpi
    --with-hdf5-lib=[$lib/hdf5/openmpi/libhdf5_hl.so,$lib/hdf5/openmpi/libhdf5.so]" \
    compile petsc
}

find_petsc() {
  PETSC_DIR=$("$venv/bin/python" -c 'import petsc; print(petsc.get_petsc_dir())')
  export PETSC_DIR
}

stage_bindings() {
  find_petsc
  # Each of the two compiles on one core, so they run side by side.
  CC=mpicc CFLAGS='-O1 -g0' HDF5_MPI=ON HDF5_INCLUDEDIR=/usr/include/hdf5/openmpi \
    HDF5_LIBDIR=$lib/hdf5/openmpi compile --no-binary h5py h5py &
  local h5py=$!
  CFLAGS='-O1 -g0' compile petsc4py
  wait $h5py
}

stage_firedrake() {
  find_petsc
  CC=mpicc CXX=mpicxx CFLAGS='-O2 -g0' compile firedrake
  pip_install --no-build-isolation firedrake  # now its dependencies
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

install_debian_packages

# Only what is compiled against something else names the build.
key=$({
  echo "$recipe"
  uname -m
  "$system_python" -c 'import sys; print(sys.version_info[:2])'
  grep -iE '^(petsc|petsc4py|firedrake|firedrake-rtree|libsupermesh|h5py|mpi4py|numpy)==' "$constraints"
} | sha256sum | cut -c1-12)
home=$cache/firedrake-$key
venv=$home/venv
lib=/usr/lib/$(gcc -print-multiarch)

if [ ! -e "$home/firedrake.done" ]; then
  mkdir -p "$home"
  cd "$home"
  exec 9>lock
  flock -n 9 || { echo "Waiting for another build in $home"; flock 9; }
  echo "Building Firedrake in $home. This happens once and takes about 20 minutes on two cores."
  unset PETSC_DIR PETSC_ARCH PYTHONPATH MAKEFLAGS MFLAGS MAKELEVEL PYTHON
  export PATH=$venv/bin:$PATH OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
  stage tools "[1/4] Fetching the build tools"
  stage petsc "[2/4] Compiling PETSc, the longest stage"
  stage bindings "[3/4] Compiling petsc4py and h5py"
  stage firedrake "[4/4] Compiling Firedrake"
fi
echo "$venv/bin/python" >&3
