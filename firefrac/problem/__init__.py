"""A mesh, materials and conditions, turned into spaces, fields and total energies."""
