"""Energies of the second gradient ∇F = ∇∇u. All need quadratic displacement elements."""

from dataclasses import dataclass

from firefrac.errors import InputError
from firefrac.materials.parameters import Checked, Expr, Parameter, positive


@dataclass(frozen=True)
class SecondGradient(Checked):
    """½ `modulus` |∇F|², with an interior `penalty` on the jumps of F between cells."""

    modulus: Parameter = positive()
    penalty: Parameter = positive(8.0)


@dataclass(frozen=True)
class StressGradient(Checked):
    """½ `length`² ∇ς:C⁻¹∇ς for the stress ς = Ce that the material would have without damage.

    The paper asks for it in order that the explicit scheme converges. `penalty` is that on the
    jumps of the strain between cells.
    """

    length: Parameter = positive()
    penalty: Parameter = positive(8.0)

    @property
    def modulus(self) -> Expr:
        """Over C."""
        return self.length**2


@dataclass(frozen=True)
class NonlocalGradient(Checked):
    """¼ ∬ k |∇F(x) - ∇F(y)|², with k = `modulus` |x - y|^(-n-2γ) up to the distance `horizon`.

    γ is the `order`. It must be below ½, or a ∇F that jumps between cells has infinite energy.
    The kernel couples every two cells within the horizon; None means all cells.
    """

    modulus: Parameter = positive()
    order: float = 0.25
    horizon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.order < 0.5:
            raise InputError(
                f"NonlocalGradient: order is {self.order}, but must lie between 0 and 0.5: "
                "beyond that, finite elements have infinite energy."
            )
        if self.horizon is not None and not self.horizon > 0:
            raise InputError(f"NonlocalGradient: horizon must be positive, but is {self.horizon}.")
