"""A line search that fails has found no solution, whatever PETSc calls it."""

import firedrake as fd
import pytest

import firefrac as ff
from firefrac.solvers.choices import Choices
from firefrac.solvers.newton import Counts
from firefrac.solvers.solve import BoundedSolve
from firefrac.solvers.system import Equation


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("root", [1.0, 1e9])
def test_a_full_step_to_no_number_is_not_accepted(root):
    space = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    x, start, lower, upper, wanted = (
        fd.Function(space).assign(root * value) for value in (0, 4, -10, 10, 1)
    )
    # The first full step is to 4 - 4 ln 4, which has no logarithm.
    form = fd.ln(x / wanted) * fd.TestFunction(space) * fd.dx
    equation = Equation(x, form, start, lower=lower, upper=upper)
    BoundedSolve("damage", [equation], ff.direct(), ff.direct(), Choices({}), Counts()).forward()
    assert x.dat.data_ro == pytest.approx(root, rel=1e-8)
