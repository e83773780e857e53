"""Dynamic damage and phase-field fracture on Firedrake."""

from firefrac._installation import require_firedrake

require_firedrake()

from firefrac import _petsc  # noqa: F401 (Firedrake must start PETSc before anything else does)

# isort: split
from firefrac import specimens
from firefrac._released import io  # noqa: F401
from firefrac.calibration import (
    Experiment,
    MeasuredCurve,
    MeasuredField,
    Tikhonov,
    TotalVariation,
    Unknown,
    calibrate,
)
from firefrac.errors import ConvergenceError, InputError, ResultWarning
from firefrac.materials.cracks import AT1, AT2, BulkDamage, Cohesive, PhaseField
from firefrac.materials.criteria import DruckerPrager, Rankine
from firefrac.materials.degradation import CubicDegradation, ExponentialDegradation
from firefrac.materials.dissipation import CoupledCriterion, Healing, KelvinVoigt, ModeMixity
from firefrac.materials.elasticity import Anisotropic, Isotropic, StoredEnergy
from firefrac.materials.fatigue import Fatigue
from firefrac.materials.finite import Hyperelastic, NeoHookean
from firefrac.materials.material import Material
from firefrac.materials.no_tension import NoTension
from firefrac.materials.orthogonal import Orthogonal
from firefrac.materials.plasticity import Creep, IsotropicHardening, Plasticity
from firefrac.materials.second_gradient import NonlocalGradient, SecondGradient, StressGradient
from firefrac.materials.softening import Bilinear
from firefrac.materials.splits import ModeSensitive, Spectral, StarConvex, VolDev
from firefrac.materials.transport import Diffusant, Heat, HydrogenToughness
from firefrac.materials.variables import FieldVariable, HistoryVariable
from firefrac.measurements.curves import Curve, read_curve
from firefrac.meshes import read_mesh, refine_mesh
from firefrac.output.envelope import strength_envelope
from firefrac.output.history import History
from firefrac.output.results import load_results
from firefrac.probes import CrackLength, CrackTip, CrackVolume, Opening, PointValue, Reaction
from firefrac.problem.adaptive import Adaptive
from firefrac.problem.conditions import (
    Absorbing,
    BodyForce,
    Concentration,
    Contact,
    Convection,
    CrackPressure,
    Displacement,
    FieldFlux,
    FieldValue,
    HeatFlux,
    Intact,
    Precrack,
    Pressure,
    Spring,
    Temperature,
    Traction,
    Velocity,
)
from firefrac.problem.periodic import Periodic
from firefrac.problem.problem import Problem
from firefrac.run import run
from firefrac.schemes.cycle_jumps import CycleJumps
from firefrac.schemes.explicit import Explicit
from firefrac.schemes.monolithic import Monolithic
from firefrac.schemes.path_following import PathFollowing
from firefrac.schemes.quasistatic import QuasiStatic
from firefrac.schemes.staggered import Staggered
from firefrac.solvers.options import direct, fieldsplit, jacobi, merge, multigrid

__version__ = "0.1.0"

__all__ = [
    "AT1", "AT2", "Absorbing", "Adaptive", "Anisotropic", "Bilinear", "BodyForce", "BulkDamage",
    "Cohesive", "Concentration", "Contact", "Convection", "ConvergenceError", "CoupledCriterion",
    "CrackLength", "CrackPressure", "CrackTip", "CrackVolume", "Creep", "CubicDegradation", "Curve",
    "CycleJumps", "Diffusant", "Displacement", "DruckerPrager", "Experiment", "Explicit",
    "ExponentialDegradation", "Fatigue", "FieldFlux", "FieldValue", "FieldVariable", "Healing",
    "Heat", "HeatFlux", "History", "HistoryVariable", "HydrogenToughness", "Hyperelastic",
    "InputError", "Intact", "Isotropic", "IsotropicHardening", "KelvinVoigt", "Material",
    "MeasuredCurve", "MeasuredField", "ModeMixity", "ModeSensitive", "Monolithic", "NeoHookean",
    "NoTension", "NonlocalGradient", "Opening", "Orthogonal", "PathFollowing", "Periodic",
    "PhaseField",
    "Plasticity", "PointValue", "Precrack", "Pressure", "Problem", "QuasiStatic", "Rankine",
    "Reaction", "ResultWarning", "SecondGradient", "Spectral", "Spring", "Staggered", "StarConvex",
    "StoredEnergy", "StressGradient", "Temperature", "Tikhonov", "TotalVariation", "Traction",
    "Unknown", "Velocity", "VolDev", "calibrate", "direct", "fieldsplit", "jacobi", "load_results",
    "merge", "multigrid", "read_curve", "read_mesh", "refine_mesh", "run", "specimens",
    "strength_envelope",
]  # fmt: skip
