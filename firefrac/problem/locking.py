"""The choice of an element that does not lock.

Linear elements have too few motions that keep the volume. So they are far too stiff in plastic
flow, in creep and as ν nears ½, unless plane stress lets the thickness give way. And a diffusant
that drifts follows the gradient of the stress, of which they have none.
"""

from typing import Any

import firedrake as fd
import ufl
from pyadjoint import stop_annotating
from ufl.domain import extract_domains

from firefrac.assembly.fields import highest, read
from firefrac.materials import tensors
from firefrac.materials.material import Material
from firefrac.materials.parameters import is_zero
from firefrac.problem.expressions import uniform_value, unmixed
from firefrac.problem.regions import materials_in

#: The highest bulk modulus over the shear modulus for linear elements; that of ν = 0.4.
_STIFFEST = 14 / 3 * (1 + 1e-9)


def lowest_degree(mesh: Any, material: Any, plane: str) -> int:
    """Collective."""
    materials = materials_in(material)
    drifts = any(not is_zero(p.drift) for each in materials for p in each.transports.values())
    if drifts or any(each.second_gradient for each in materials):
        return 2
    if not isinstance(mesh, fd.MeshGeometry) or (plane, mesh.geometric_dimension) == ("stress", 2):
        return 1
    return 2 if any(m.plasticity or _bulk_over_shear(m, mesh) > _STIFFEST for m in materials) else 1


def _bulk_over_shear(material: Material, mesh: Any) -> float:
    """Its highest value, for the stiffer of two shears; 0 if it depends on the state."""
    elasticity, n = material.elasticity, mesh.geometric_dimension
    try:
        elasticity.check(n, "strain" if n == 2 else None)
        strains = [tensors.symmetric(n, f) for f in _STRAINS]
        swell, *shears = (
            elasticity.linear_energy(e, "strain" if n == 2 else None) for e in strains
        )
        ratio = 4 / n**2 * swell / ufl.max_value(*shears) - (2 / n - 2 / 3)
    except Exception:  # the problem reports what is wrong with it, once it has a state to read
        return 0.0
    if (value := uniform_value(ratio)) is not None:
        return value
    if any(domain is not mesh for domain in extract_domains(ratio)):
        return 0.0
    with stop_annotating():
        values = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(unmixed(ratio))
    return highest(mesh.comm, read(values).max(initial=0.0))


_STRAINS = [
    lambda i, j: -1.0 * (i == j),
    lambda i, j: 1.0 * ((i, j) == (0, 1)),
    lambda i, j: (1.0, -1.0, 0.0)[i] * (i == j),
]
