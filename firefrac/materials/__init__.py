"""Energy densities in pure UFL. Nothing here knows a mesh, a solver or a time step."""
