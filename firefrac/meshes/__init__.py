"""Read mesh files into Firedrake meshes that carry their names."""

from firefrac.meshes.read import read_mesh
from firefrac.meshes.uniform import refine_mesh

__all__ = ["read_mesh", "refine_mesh"]
