"""Calls a run's probes, and refuses what is not a number of the present state."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from firefrac.errors import InputError
from firefrac.output.history import History
from firefrac.probes import is_built_in

Probe = Callable[[Any], float]

_STALE = (
    "With `adapt`, a form or a Function that was made beforehand belongs to an earlier mesh. Take "
    "the fields from the state that the probe gets, or write `assemble(state.carry(form))`."
)


def measure(name: str, probe: Probe, state: Any) -> float:
    try:
        value = probe(state)
    except Exception as error:
        error.add_note(f"It came from the probe {name!r} at t = {state.time:g}.")
        if getattr(state.problem, "adapt", None) and not is_built_in(probe):
            error.add_note(_STALE)
        raise
    if isinstance(value, float):
        return float(value)
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise InputError(
            f"The probe {name!r} returned a {type(value).__name__} that is not one real number. "
            "Use one probe for each component, and assemble a form before returning it."
        )
    return float(number.item())


def check_probes(probes: Mapping[str, Probe]) -> None:
    example = '`probes={"force": Reaction("top", "y")}`'
    if not isinstance(probes, Mapping):
        raise InputError(f"`probes` is a dict from column names to probes, as in {example}.")
    for name, probe in probes.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"A probe needs some text as its name, as in {example}, not {name!r}.")
        if not callable(probe):
            raise InputError(f"The probe {name!r} must be a function of the state, not {probe!r}.")


def refuse_stale(probes: Mapping[str, Probe], row: Mapping[str, float], history: History) -> None:
    """The Functions of an earlier mesh hold NaN, which shows in the first `row` on the next."""
    for name, probe in probes.items() if row["nodes"] != history["nodes"][-1] else []:
        if math.isnan(row[name]) and not (math.isnan(history[name][-1]) or is_built_in(probe)):
            raise InputError(f"The probe {name!r} gives NaN after a remeshing. {_STALE}")
