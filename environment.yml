# What `make env` takes from conda-forge. It then compiles Firedrake against these; see docs/install.md.
name: firefrac
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  # With MUMPS, CHOLMOD, hypre and parallel HDF5.
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - openmpi=5
  - mpi4py=4.1.2
  - numpy=2.4.6
  # Firedrake compiles C whenever it meets a new form. The other two are for its own build.
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - pkg-config
  - cmake
  - make
  # PyPI's gmsh links to these, even without a screen.
  - libgl
  - libglu
  - xorg-libxcursor
  - xorg-libxft
  - xorg-libxinerama
