"""Heat and diffusants: what spreads through a material, and makes it expand."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import ufl

from firefrac.errors import InputError
from firefrac.materials.degradation import Degradation
from firefrac.materials.parameters import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Expr,
    Parameter,
    Range,
    is_function,
    non_negative,
    positive,
    within,
)

#: The gas constant, in J/(mol K).
GAS_CONSTANT = 8.314462618
#: Hydrogen atoms for each iron atom, at one part in a million by weight.
ATOMS_PER_PPM = 5.5e-5
ABSOLUTE = Range(0, POSITIVE.high, False, "above 0 on an absolute scale")


class Transport(Checked):
    """A field c with `capacity` ċ = div(mobility (∇c - `drift` c ∇σ_H)).

    It adds the strain `expansion` (c - `reference`) in every direction. With `feedback`, it is a
    temperature, and takes up what the mechanical state loses.
    """

    #: The names of the state variable, of what is conserved, and of the ledger's column for what
    #: the field does to the stored energy.
    field: ClassVar[str]
    amount: ClassVar[str]
    work: ClassVar[str]

    capacity: Parameter
    expansion: Parameter
    reference: Parameter
    drift: Parameter
    feedback: bool
    degradation: Degradation | None

    def __post_init__(self) -> None:
        super().__post_init__()
        name = type(self).__name__
        if is_function(self.reference):
            raise InputError(f"{name}: reference sets the start, so it cannot read the state.")
        if not (self.degradation is None or is_function(self.degradation)):
            raise InputError(f"{name}: degradation must be a function of the damage.")

    @property
    def allowed(self) -> Range:
        """The range of the field."""
        raise NotImplementedError

    @property
    def _intact_mobility(self) -> Parameter:
        raise NotImplementedError

    def mobility(self, damage: Expr) -> Expr:
        return self._intact_mobility * (self.degradation(damage) if self.degradation else 1)


@dataclass(frozen=True)
class Heat(Transport):
    """Fourier's law for the ``temperature`` θ, and the strain `expansion` × (θ - `reference`).

    `capacity` is per volume, at constant stress. Leave it and the `conductivity` out if the
    temperature is prescribed everywhere. The conductivity is multiplied by `degradation`(d), which
    lets a crack insulate. With `feedback`, dissipation and deformation heat the body, and
    temperatures are absolute.
    """

    conductivity: Parameter = non_negative(None)
    capacity: Parameter = positive(None)
    expansion: Parameter = within(FINITE, 0)
    reference: Parameter = within(FINITE, 0)
    feedback: bool = False
    _: KW_ONLY
    degradation: Degradation | None = None

    field: ClassVar[str] = "temperature"
    amount: ClassVar[str] = "heat"
    work: ClassVar[str] = "thermal_work"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.feedback, bool):
            raise InputError(f"Heat: feedback must be True or False, not {self.feedback!r}.")
        missing = self.conductivity is None, self.capacity is None
        if any(missing) and (self.feedback or not all(missing)):
            raise InputError(
                "Heat needs a conductivity, which may be 0, and a capacity. Only a temperature "
                "that is prescribed everywhere does without both, and has no feedback."
            )

    @property
    def drift(self) -> Parameter:  # type: ignore[override]
        return 0

    @property
    def allowed(self) -> Range:
        return ABSOLUTE if self.feedback else FINITE

    @property
    def _intact_mobility(self) -> Parameter:
        return 0 if self.conductivity is None else self.conductivity


@dataclass(frozen=True)
class Diffusant(Transport):
    """Fick's law for the ``concentration`` c, with the flux -D∇c + D c `drift` ∇σ_H.

    D is the `diffusivity` times `degradation`(d), and σ_H the mean of the three normal stresses.
    `drift` is V/(RT) for the partial molar volume V, in one over your unit of stress. The material
    swells by the strain `swelling` × (c - `reference`).
    """

    diffusivity: Parameter = non_negative()
    _: KW_ONLY
    drift: Parameter = within(FINITE, 0)
    swelling: Parameter = within(FINITE, 0)
    reference: Parameter = non_negative(0)
    degradation: Degradation | None = None

    field: ClassVar[str] = "concentration"
    amount: ClassVar[str] = "diffusant"
    work: ClassVar[str] = "chemical_work"

    @property
    def capacity(self) -> Parameter:  # type: ignore[override]
        return 1

    @property
    def expansion(self) -> Parameter:  # type: ignore[override]
        return self.swelling

    @property
    def feedback(self) -> bool:  # type: ignore[override]
        return False

    @property
    def allowed(self) -> Range:
        return NON_NEGATIVE

    @property
    def _intact_mobility(self) -> Parameter:
        return self.diffusivity


@dataclass(frozen=True)
class HydrogenToughness(Checked):
    """A value for a crack's `Gc` that falls with the ``concentration`` c, in weight ppm of iron.

    It is `Gc` (1 - χx/(x + exp(-Δg/RT))) with x = 5.5e-5 c, after Martínez-Pañeda, Golahmar and
    Niordson (2018). χ is the `sensitivity`, Δg the `binding_energy` in J/mol, and T the
    `temperature` in kelvin, whatever the other units are.
    """

    Gc: Parameter = positive()
    _: KW_ONLY
    sensitivity: Parameter = within(Range(0, 1, True, "from 0 to below 1"), 0.89)
    binding_energy: Parameter = positive(30e3)
    temperature: Parameter = positive(300.0)

    def __call__(self, at: Any) -> Expr:
        given = (self.Gc, self.sensitivity, self.binding_energy, self.temperature)
        Gc, sensitivity, energy, temperature = (v(at) if is_function(v) else v for v in given)
        atoms = ATOMS_PER_PPM * ufl.max_value(at.concentration, 0)
        coverage = atoms / (atoms + ufl.exp(-energy / (GAS_CONSTANT * temperature)))
        return Gc * (1 - sensitivity * coverage)
