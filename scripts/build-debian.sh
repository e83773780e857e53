#!/usr/bin/env bash
# Builds PETSc and Firedrake from Debian 12 and PyPI, at the versions in constraints.txt.
source "$(dirname "$0")/stages.sh"

recipe=1  # raise this when a change below needs a new build
system_python=/usr/bin/python3

debian_packages=(
  ca-certificates git python3 python3-venv python3-dev
  build-essential gfortran pkg-config cmake ninja-build bison flex zlib1g-dev
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libhwloc-dev
  libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev
  libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2  # the gmsh wheel links to these
)

install_debian_packages() {
  command -v dpkg-query >/dev/null || cannot_build \
    "Firedrake was not found, and this is not Debian. Put micromamba, mamba or conda on the path," \
    "and run make again."
  local installed missing=() package sudo=()
  installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "${debian_packages[@]}" 2>/dev/null || true)
  for package in "${debian_packages[@]}"; do
    grep -qx "installed $package" <<<"$installed" || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  local remedy=("Ask an administrator to run this, then run make again:"
    "    apt-get update && apt-get install --no-install-recommends ${missing[*]}"
    "With micromamba, mamba or conda on the path, make needs no root.")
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

stage_tools() {
  rm -rf "$venv"
  "$system_python" -m venv "$venv"
  pip_install -U pip setuptools wheel
  install_build_tools libsupermesh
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

stage_extensions() {
  # Each of the two compiles on one core, so they run side by side.
  HDF5_INCLUDEDIR=/usr/include/hdf5/openmpi HDF5_LIBDIR=$lib/hdf5/openmpi compile_h5py &
  local h5py=$!
  CFLAGS='-O1 -g0' compile petsc4py
  wait $h5py
  compile_firedrake
}

install_debian_packages
locate "$recipe" "$(uname -m)" "$("$system_python" -c 'import sys; print(sys.version_info[:2])')"
lib=/usr/lib/$(gcc -print-multiarch)

if ! finished; then
  begin "about 15 minutes"
  stage tools "[1/4] Fetching the build tools"
  stage petsc "[2/4] Compiling PETSc, the longest stage"
  PETSC_DIR=$("$venv/bin/python" -c 'import petsc; print(petsc.get_petsc_dir())')
  export PETSC_DIR
  stage extensions "[3/4] Compiling petsc4py, h5py and Firedrake"
  stage firedrake "[4/4] Fetching what Firedrake needs"
fi
echo "$venv/bin/python" >&3
