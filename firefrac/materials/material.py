"""A material: its parts, and which of them can be combined."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from firefrac.errors import InputError
from firefrac.materials.cracks import Cohesive, Damage
from firefrac.materials.criteria import DruckerPrager, Rankine
from firefrac.materials.dissipation import KelvinVoigt
from firefrac.materials.elasticity import Anisotropic, Elasticity, Isotropic, StoredEnergy
from firefrac.materials.finite import NeoHookean
from firefrac.materials.no_tension import NoTension
from firefrac.materials.orthogonal import Orthogonal
from firefrac.materials.parameters import Checked, Parameter, is_function, is_zero, positive
from firefrac.materials.plasticity import Plasticity
from firefrac.materials.second_gradient import NonlocalGradient, SecondGradient, StressGradient
from firefrac.materials.splits import ModeSensitive, Spectral, StarConvex, VolDev
from firefrac.materials.transport import Diffusant, Heat, Transport
from firefrac.materials.variables import OwnVariable, own_variables

GradientTerm = SecondGradient | StressGradient | NonlocalGradient


@dataclass(frozen=True)
class Material(Checked):
    """Everything but `elasticity` is optional. The dynamic schemes need the `density`.

    Left out, the `split` is :class:`Orthogonal`, or :class:`VolDev` with plasticity, and none
    under :class:`DruckerPrager`. With ``split=None`` compression does as much damage as tension.
    """

    elasticity: Elasticity
    crack: Damage | None = None
    split: Any = ...
    viscosity: KelvinVoigt | None = None
    density: Parameter = positive(None)
    plasticity: Plasticity | None = None
    second_gradient: GradientTerm | None = None
    #: State variables of your own, which are brought up to date in this order.
    variables: Sequence[OwnVariable] = field(default=(), kw_only=True)
    heat: Heat | None = field(default=None, kw_only=True)
    diffusant: Diffusant | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds: list[tuple[str, Any, str]] = [
            ("elasticity", Elasticity, "ff.Isotropic(E, nu)"),
            ("crack", Damage | None, "ff.AT1(Gc, length)"),
            ("viscosity", KelvinVoigt | None, "ff.KelvinVoigt(relaxation_time)"),
            ("plasticity", Plasticity | None, "ff.Plasticity(uniaxial_yield=250)"),
            ("second_gradient", GradientTerm | None, "ff.SecondGradient(k)"),
            ("heat", Heat | None, "ff.Heat(conductivity, capacity)"),
            ("diffusant", Diffusant | None, "ff.Diffusant(diffusivity)"),
        ]
        for name, kind, example in kinds:
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(f"Material: {name} is {value!r}. Give, for example, {example}.")
        if isinstance(self.split, type) or not (self.split in (None, ...) or callable(self.split)):
            raise InputError(
                f"Material: split is {self.split!r}. Give, for example, ff.Spectral()."
            )
        listed = isinstance(self.variables, list | tuple)
        if not (listed and all(isinstance(v, OwnVariable) for v in self.variables)):
            raise InputError(
                "Material: variables must be a list of ff.HistoryVariable and ff.FieldVariable."
            )
        object.__setattr__(self, "variables", tuple(self.variables))
        if reason := self._conflict():
            raise InputError(f"Material: {reason}")

    @property
    def transports(self) -> dict[str, Transport]:
        """The heat and the diffusant, by the names of their fields."""
        return {part.field: part for part in (self.heat, self.diffusant) if part}

    def with_split(self) -> "Material":
        """The same material, with the default in place of a split that was left out."""
        split = self._split
        is_orthogonal = isinstance(split, Orthogonal)
        return replace(self, split=split.for_material(self.elasticity) if is_orthogonal else split)

    @property
    def _split(self) -> Any:
        if self.split is not ...:
            return self.split
        if not self.crack or type(self.elasticity) not in (Isotropic, Anisotropic):
            return None  # any other energy says how damage acts
        if isinstance(getattr(self.crack, "criterion", None), DruckerPrager):
            return None  # it has a strength in compression, past which the stress must fall
        return VolDev() if self.plasticity else Orthogonal()

    def _conflict(self) -> str | None:
        elasticity, split, crack = self.elasticity, self._split, self.crack
        hooke = isinstance(elasticity, Isotropic) and not elasticity.finite
        names = [variable.name for variable in own_variables(self)] + list(self.transports)
        if twice := [name for name in names if names.count(name) > 1]:
            return f"two variables are called {twice[0]!r}. Rename one."
        if is_function(self.density):
            return "mass is conserved, so the density cannot be a function of the state."
        if isinstance(split, Rankine | DruckerPrager):
            return f"{type(split).__name__} is no split. Give it as Cohesive(..., criterion=...)."
        if isinstance(elasticity, StoredEnergy) and split is not None:
            return "your own energy says how damage acts, so it takes no split."
        if isinstance(elasticity, NeoHookean):
            if split not in (None, VolDev(), VolDev(embedded=True)):
                return "NeoHookean has its own volumetric split, which keeps the barrier at J = 0."
        elif isinstance(elasticity, Anisotropic) and isinstance(split, Orthogonal):
            if any(callable(entry) for row in elasticity.stiffness for entry in row):
                return (
                    "the Orthogonal split, which is the default, needs a stiffness matrix of plain "
                    "numbers. Give split=None, or a split of your own."
                )
        elif not (hooke or self.plasticity) and isinstance(
            split, VolDev | Spectral | ModeSensitive | StarConvex | NoTension | Orthogonal
        ):
            return (
                f"the {type(split).__name__} split needs isotropy. Leave it out, or give your own."
            )
        if isinstance(crack, Cohesive) and not isinstance(elasticity, Isotropic):
            return "a Cohesive crack needs one Young's modulus, so it needs isotropic elasticity."
        if crack and crack.configuration == "current" and not elasticity.finite:
            return "the current configuration needs a finite-strain elasticity such as NeoHookean."
        if getattr(crack, "criterion", None) and elasticity.finite:
            return "a criterion is written for Hooke's stress, so it needs small strain."
        if crack and getattr(crack.threshold, "by_mode", False) and not hooke:
            return "separate spherical and shear energies need Isotropic elasticity."
        if self.viscosity and self.viscosity.by_mode and not isinstance(split, ModeSensitive):
            return "KelvinVoigt(by_mode=True) takes its degradations from a ModeSensitive split."
        if isinstance(self.second_gradient, StressGradient) and elasticity.finite:
            return "a StressGradient needs small strain. At finite strain use a SecondGradient."
        if self.plasticity and not (crack or is_zero(self.plasticity.drive)):
            return "plastic work is to drive the damage, but there is no crack model."
        linear_in_shear = isinstance(split, VolDev | StarConvex | None) or (
            isinstance(split, ModeSensitive) and is_zero(split.regularisation)
        )
        if self.plasticity and not (hooke and linear_in_shear):
            return (
                "the plastic flow rule needs a shear stress proportional to the small elastic "
                "strain. Use Isotropic, and as the split None, VolDev, StarConvex, or "
                "ModeSensitive with no ϵ."
            )
        return None
