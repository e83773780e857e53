"""Fitting parameters to measurements, with derivatives from the tape."""

from firefrac.calibration.calibrate import calibrate
from firefrac.calibration.experiment import Experiment
from firefrac.calibration.measurements import MeasuredCurve, MeasuredField
from firefrac.calibration.regularisation import Tikhonov, TotalVariation
from firefrac.calibration.unknowns import Unknown

__all__ = [
    "Experiment",
    "MeasuredCurve",
    "MeasuredField",
    "Tikhonov",
    "TotalVariation",
    "Unknown",
    "calibrate",
]
