"""Quasi-static evolution along the path of equilibria, through peaks and snap-backs."""

from collections.abc import Callable, Sequence
from typing import Any

from firefrac.assembly.fields import Field
from firefrac.errors import ConvergenceError, InputError, Unresponsive, brief
from firefrac.problem.adaptive import Refined
from firefrac.problem.conditions import Condition, Velocity
from firefrac.problem.problem import Problem
from firefrac.program.stages import Stage
from firefrac.schemes import controls
from firefrac.schemes.gauge import Gauge
from firefrac.schemes.parameter_lag import ParameterLag
from firefrac.schemes.quasistatic import QuasiStatic
from firefrac.schemes.scheme import StepSize
from firefrac.schemes.step import Step
from firefrac.solvers.options import Options

#: The first growth of a crack is taken in parts that end at these shares of the step, so that the
#: sum of the work does not cut the corner at which it starts.
_ONSET = (0.0, 1 / 256, 1 / 16, 1.0)
_END_EARLIER = "To end the run before that, give it an earlier `until` or a condition to `stop` on."
_FLOWS_FIRST = (
    "While a body flows and has no damage, that control stands still. To follow its plastic work "
    "or its limit load, give a gauge as control."
)
#: The share by which the first step's stress may be above the strength that its flow has left.
_OVERLOAD = 0.02


class PathFollowing(QuasiStatic):
    """`QuasiStatic` with its loads multiplied by `state.load_factor`, so that `control` = time.

    The loads are all forces and pressures, and the motions of supports, tools and anchors; but not
    those of the conditions that are listed as `dead`. `control` is a probe of the displacement or
    the damage, such as an `Opening`, and is zeroed on the initial state. Without one, the time is
    the growth of `CrackLength`, or for `BulkDamage` that of ∫d. The other arguments are those of
    `QuasiStatic`.
    """

    def __init__(
        self,
        problem: Problem,
        dt: StepSize | None = None,
        control: Callable[[Any], float] | None = None,
        options: Options | None = None,
        *,
        dead: Sequence[Condition] = (),
        accuracy: float = 0.005,
        max_dt: float | None = None,
        tolerance: float | None = None,
        max_iterations: int = 5000,
        max_cuts: int = 8,
    ) -> None:
        if not (control is None or callable(control)) or isinstance(control, type):
            raise InputError(
                f"control is {brief(repr(control))}. Give a probe, such as ff.Opening(a, b, 'x')."
            )
        if callable(dt) and control is None and not _takes_a_time(dt):
            raise InputError(
                "The second argument of PathFollowing is dt. Give a probe as control=."
            )
        self.control, self._dead = control, _positions(problem, dead)
        super().__init__(
            problem, dt, options, accuracy=accuracy, max_dt=max_dt, tolerance=tolerance,
            max_iterations=max_iterations, max_cuts=max_cuts,
        )  # fmt: skip

    def _control(self) -> controls.Aim:
        step, problem = self._step, self.problem
        if problem.loading.volume:
            raise InputError(
                "PathFollowing and an injected volume cannot hold together, as each is a control. "
                "Use QuasiStatic, or give the CrackPressure a value and steer by CrackVolume()."
            )
        dead = [None, *(problem.conditions[k] for k in self._dead)]
        step.live = lambda condition: not (condition in dead or isinstance(condition, Velocity))
        if all(p.signal.zero or not step.live(p.condition) for p in problem.loading.drivers):
            raise InputError(
                "The control does not respond to the load, since there is no load to multiply. "
                "Give a force, a pressure or a Displacement that is neither zero nor `dead`."
            )
        if self.control is None:
            return controls.crack_growth(step)
        self._gauge = Gauge(problem, step, self.control)
        return controls.reading(step, self._gauge)

    def _stages(self) -> list[Stage]:
        stages, problem = super()._stages(), self.problem
        may_reverse = self._dead or problem.field_loadings or problem.preloading
        if self.control is None and self._step.may_level_off:
            stages.append(_NoFlowSkipped(self._step, self._pace.parameters))
        return stages if may_reverse else [*stages, _OneWay(self._step)]

    def _first_only(self, force: Field) -> list[Stage]:
        """A gauge is zeroed on the initial state."""
        stages, step = super()._first_only(force), self._step
        if self.control is None:
            return stages
        zeroing = {step.store.numbers["gauge_zero"]: step.entries(self._gauge.reading)[0]}
        return [*stages, self._gauge, step.entries.assign(zeroing)]

    def _advance_by(self, start: float, size: float, replay: bool) -> None:
        if self.control is not None or start > 0 or self.dt is None:
            return super()._advance_by(start, size, replay)
        rewind = self._recorder.bookmark()
        try:
            for a, b in zip(_ONSET, _ONSET[1:], strict=False):
                super()._advance_by(a * size, (b - a) * size, replay)
        except BaseException:
            rewind()
            raise

    def _failure(
        self, error: ConvergenceError, start: float, time: float, length: float
    ) -> Exception:
        failure = super()._failure(error, start, time, length)
        if self.control is None or type(failure) is not ConvergenceError:
            return failure
        return ConvergenceError(
            f"{failure} A gauge cannot hold back damage that grows outside it, as under a load or "
            "a support: look at the damage, and try a split, Intact, or no control."
        )

    def _unresponsive(self, at_once: bool) -> tuple[str, str]:
        if at_once and self.control is None:
            fault = "The control, which is the crack's growth, does not respond to the load"
            if self._step.may_level_off:
                return fault, _FLOWS_FIRST
            return fault, "Check that the loads strain a material that can crack."
        if at_once:
            return f"{self._gauge} does not respond to the load", "Check its place and direction."
        if self.control is None:
            return "The crack has gone through, and cannot grow", _END_EARLIER
        remedy = "Put the gauge across the crack, or leave the control out."
        return f"{self._gauge} turns back, or no longer responds to the load", remedy

    def fingerprint(self) -> dict[str, str | float]:
        control = "the crack's growth" if self.control is None else "a probe"
        dead = ", ".join(f"condition {k + 1}" for k in self._dead) or "none"
        return super().fingerprint() | {"the control": control, "what is dead": dead}


class _OneWay(Stage):
    """Where a gauge snaps back, it may go on rising only because the loads have been reversed."""

    def __init__(self, step: Step) -> None:
        self._factors = step.factor, step.store.previous[step.factor]
        self._energies = step.ledger.new["fracture"], step.ledger.old["fracture"]

    def forward(self) -> None:
        (factor, before), (broken, earlier) = map(float, self._factors), map(float, self._energies)
        if factor * before < 0 and broken > earlier:
            raise Unresponsive


class _NoFlowSkipped(Stage):
    """The first step takes all the flow before the crack at once, and does not feel its work."""

    def __init__(self, step: Step, parameters: ParameterLag) -> None:
        self._clock, self._parameters = step.clock, parameters

    def forward(self) -> None:
        if float(self._clock.start) == 0 and self._parameters.in_strength() > _OVERLOAD:
            raise Unresponsive


def _takes_a_time(function: Callable[[float], Any]) -> bool:
    try:
        function(0.0)
    except (TypeError, AttributeError):
        return False
    return True


def _positions(problem: Any, dead: Any) -> list[int]:
    """Where some conditions are in a problem's list."""
    if not isinstance(problem, Problem):
        return []
    stated = (problem.adapt.first if isinstance(problem.adapt, Refined) else problem).stated
    dead = list(dead) if isinstance(dead, list | tuple) else [dead]
    if strangers := [condition for condition in dead if condition not in stated]:
        raise InputError(
            f"dead has {strangers[0]}, which is not one of the problem's conditions. List the "
            "same object in both."
        )
    return sorted({stated.index(condition) for condition in dead})
