#!/usr/bin/env bash
# Builds Firedrake on conda-forge's PETSc and compilers, which environment.yml lists. Needs no root.
source "$(dirname "$0")/stages.sh"

recipe=conda-1  # raise this when a change below needs a new build
mapfile -t packages < <(sed -n '/^dependencies:/,$ s/^ *- //p' "$scripts/../environment.yml")

stage_conda() {
  rm -rf "$venv"
  # By name, since with a file conda adds the user's channels, whose builds do not mix with these.
  "$conda" create --yes --prefix "$venv" --override-channels --channel conda-forge "${packages[@]}"
}

stage_tools() { install_build_tools scikit-build-core; }

stage_extensions() {
  # conda-forge has no h5py for the HDF5 of its PETSc. Each job compiles on one core.
  HDF5_DIR=$venv compile_h5py &
  local h5py=$!
  compile libsupermesh
  compile_firedrake
  wait $h5py
}

[ "$(uname -s)" = Linux ] || cannot_build "Firedrake was not found, and make builds it on Linux only."
locate "$recipe" "$(uname -m)" "${packages[@]}"

if ! finished; then
  conda=${1:-}
  [ -n "$conda" ] || cannot_build "Put micromamba, mamba or conda on the path, and run make again." \
    "On Debian 12, \`make env FROM=debian\` does without them."
  begin "about 3 minutes"
  # An activated environment exports its compilers and their flags.
  unset CC CXX FC CPP CFLAGS CXXFLAGS FFLAGS CPPFLAGS LDFLAGS CMAKE_ARGS CMAKE_PREFIX_PATH LD_LIBRARY_PATH
  export PETSC_DIR=$venv
  stage conda "[1/4] Fetching PETSc and the compilers from conda-forge"
  stage tools "[2/4] Fetching the build tools"
  stage extensions "[3/4] Compiling h5py and Firedrake"
  stage firedrake "[4/4] Fetching what Firedrake needs"
fi
echo "$venv/bin/python" >&3
