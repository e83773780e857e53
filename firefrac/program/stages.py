"""A time step is a list of stages. Each computes fields from others, and knows its derivative."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Protocol

import firedrake as fd
import ufl

from firefrac.assembly.derivatives import Derivatives
from firefrac.assembly.fields import Field, Values, Versions, Watch, read, write
from firefrac.assembly.vectors import assembly
from firefrac.logs import log_stage
from firefrac.solvers.garbage import free_solvers


class Stage(Protocol):
    """The solvers have this form too. A stage that inherits it need only give what it does."""

    inputs: Sequence[Field] = ()
    outputs: Sequence[Field] = ()
    #: Outputs that are too costly to compute again, which the tape therefore keeps.
    stored: Sequence[Field] = ()

    def forward(self) -> None:
        """Compute the outputs, or raise ConvergenceError."""
        return

    def refresh(self) -> None:
        """Compute the outputs, given that the stored ones are in place."""
        self.forward()

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        """Take the outputs' entries out of `gradients`, and add those of the wanted inputs."""
        return

    def tangent(self, changes: Values) -> None:
        """Set the outputs' entries of `changes` from those of the inputs."""
        return


class Assemble(Stage):
    """Each target, a Number or a Function, receives its assembled form; all in one pass.

    With `reuse`, nothing is assembled while the inputs keep their values. The target of an empty
    form is left alone.
    """

    def __init__(self, forms: Mapping[Field, ufl.Form], reuse: bool = False) -> None:
        forms = {target: form for target, form in forms.items() if not form.empty()}
        self.outputs = list(forms)
        if not forms:
            return
        comm = next(iter(forms.values())).ufl_domain().comm
        self._assembly = assembly(*forms.values())
        self._derivatives = Derivatives(list(forms.values()), comm)
        self._watch = Watch(self._assembly.inputs, comm) if reuse else None
        self._written = Versions(self.outputs, comm)
        self.inputs = self._assembly.inputs

    def forward(self) -> None:
        if not self.outputs:
            return
        if self._watch is None or self._watch.changed():
            with log_stage("assembly"):
                self._results = self._assembly()
        elif not self._written.changed():
            return
        for target, result in zip(self.outputs, self._results, strict=True):
            write(target, result)
        if self._watch is not None:
            self._written.changed()

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        weights = [gradients.pop(target, None) for target in self.outputs]
        self._derivatives.pull_back(weights, [f for f in self.inputs if f in wanted], gradients)

    def tangent(self, changes: Values) -> None:
        varied = [f for f in self.inputs if f in changes and isinstance(f, fd.Function)]
        results = self._derivatives.push_forward(changes, varied)
        changes.update(zip(self.outputs, results, strict=True))


class Either(Stage):
    """The `usual` stage while the Constant `switch` is zero, and else one that is built on demand.

    The two have the same outputs. `inputs` are what the other one reads besides. Most runs need
    the other one at their start alone, so it is kept only once it has been needed again.
    """

    def __init__(
        self, switch: Field, usual: Stage, other: Callable[[], Stage], inputs: Sequence[Field] = ()
    ) -> None:
        self._switch, self._usual, self._make_other = read(switch), usual, other
        self.inputs = list(dict.fromkeys([switch, *usual.inputs, *inputs]))
        self.outputs, self.stored = usual.outputs, usual.stored
        self._other: Stage | None = None
        self._builds = 0

    @property
    def _chosen(self) -> Stage:
        if not self._switch[0]:
            if self._other is not None and self._builds == 1:
                self._other = None
                free_solvers()
            return self._usual
        if self._other is None:
            self._other, self._builds = self._make_other(), self._builds + 1
        return self._other

    def forward(self) -> None:
        self._chosen.forward()

    def refresh(self) -> None:
        self._chosen.refresh()

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        self._chosen.adjoint(gradients, wanted)

    def tangent(self, changes: Values) -> None:
        self._chosen.tangent(changes)
