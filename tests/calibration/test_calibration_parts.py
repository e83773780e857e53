"""The parts of a calibration that need no simulation."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

import firefrac as ff
from firefrac.calibration import polyline
from firefrac.calibration.descent import BoundedBFGS
from firefrac.calibration.misfits import Comparison
from firefrac.calibration.uncertainty import uncertainty
from firefrac.calibration.unknowns import ScaledUnknown

PROBE = ff.Reaction(2, "x")
#: Loading, unloading, a pause and reloading.
CYCLE = np.array([0, 1, 2, 1, 1, 3.0]), np.array([0, 4, 3, 1, 1, 2.0])


def distances(X, Y, x, y, sx=0.0, sy=1.0):
    x, y = np.array(x, float), np.array(y, float)
    return polyline.distances(X, Y, x, y, np.full(len(x), sx), np.full(len(x), sy))


def test_unordered_points_are_compared_with_the_interpolated_curve():
    random = np.random.default_rng(0)
    X, Y = np.sort(random.uniform(0, 1e-6, 20)), random.uniform(0, 1e9, 20)
    x, y = random.uniform(-1e-7, 1.1e-6, 200), random.uniform(0, 1e9, 200)
    expected = (np.interp(x, X, Y) - y) / 1e7
    assert distances(X, Y, x, y, sy=1e7)[0] == pytest.approx(expected, abs=1e-8)
    assert distances(-X, Y, -x, y, sy=1e7)[0] == pytest.approx(expected, abs=1e-8)


def test_each_point_of_a_cycle_finds_its_branch(monkeypatch):
    monkeypatch.setattr(polyline, "_CHUNK", 10)
    residuals, _ = distances(*CYCLE, [1.5, 1.5, 1.5, 0.5, 9], [3.6, 2.2, 1.0, 0, 5])
    assert residuals == pytest.approx([3.5 - 3.6, 2 - 2.2, 1.25 - 1, 2, 2 - 5])


def test_an_error_in_x_gives_the_shortest_distance():
    X, Y = np.array([0, 3.0]), np.array([0, 8.0])
    residuals, _ = distances(X, Y, [3, 6], [0, 16], sx=1, sy=2)
    assert np.abs(residuals) == pytest.approx([12 / 5, 5])


@pytest.mark.parametrize("sx", [0, 0.3])
def test_the_derivative_of_the_distances_moves_both_coordinates(sx):
    random = np.random.default_rng(1)
    curve, direction = np.array(CYCLE) + random.normal(0, 0.05, (2, 6)), random.normal(size=(2, 6))
    x, y = random.uniform(-0.5, 3.5, 100), random.uniform(0, 5, 100)
    ahead, behind = (distances(*(curve + h * direction), x, y, sx)[0] for h in (1e-6, -1e-6))
    derivative = distances(*curve, x, y, sx)[1] @ direction.ravel()
    assert derivative == pytest.approx((ahead - behind) / 2e-6, abs=1e-5)


def line_fit(noise, error=None):
    x = np.linspace(1, 2, len(noise))
    y = 3 * x + 1 + noise
    line, covariance = np.polyfit(x, y, 1, cov=True)
    data = ff.MeasuredCurve(x, y, PROBE, error=error)
    sigma = data.usable()[3]
    comparison = Comparison(data, (np.polyval(line, x) - y) / sigma, None)
    errors, correlation = uncertainty(np.vander(x, 2) / sigma[:, None], [comparison])
    return line, errors, correlation, covariance


def test_standard_errors_are_those_of_linear_regression():
    noise = np.random.default_rng(0).normal(0, 0.1, 50)
    _, errors, correlation, covariance = line_fit(noise)
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)))
    assert correlation[0, 1] == pytest.approx(covariance[0, 1] / errors.prod())
    # A stated error that is too small is not believed, and one that is large is.
    assert line_fit(noise, error=1e-3)[1] == pytest.approx(errors)
    assert line_fit(noise, error=2)[1][0] == pytest.approx(
        2 / np.linspace(1, 2, 50).std() / 50**0.5
    )


def test_standard_errors_allow_for_neighbours_that_err_together():
    from scipy.signal import lfilter

    noises = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(300, 1000)))
    slopes, errors = np.transpose([(fit[0][0], fit[1][0]) for fit in map(line_fit, noises)])
    assert errors.mean() == pytest.approx(slopes.std(), rel=0.15)


@pytest.mark.parametrize(
    ("penalty", "family", "degree", "expected"),
    [
        (ff.Tikhonov(3, order=0), "CG", 1, 3 / 2 / 3),
        (ff.Tikhonov(3), "CG", 1, 3 / 2 / 4),
        (ff.TotalVariation(3, smoothing=1e-9), "CG", 1, 3 / 2),
        (ff.Tikhonov(3), "DG", 0, 3 / 2 / 4 * 7 / 8),  # from the first cell's centre to the last's
        (ff.TotalVariation(3, smoothing=1e-9), "DG", 0, 3 / 2 * 7 / 8),
    ],
)
def test_the_penalty_of_a_ramp(penalty, family, degree, expected):
    mesh = fd.RectangleMesh(8, 2, 40, 10, quadrilateral=True)
    space = fd.FunctionSpace(mesh, family, degree)
    variable = ScaledUnknown("Gc", ff.Unknown(fd.Function(space).assign(7), regularisation=penalty))
    ramp = fd.Function(space).interpolate(7 * (1 + fd.SpatialCoordinate(mesh)[0] / 40))
    assert variable.penalty(ramp.dat.data_ro)[0] == pytest.approx(expected)


@pytest.mark.parametrize("edge", [np.inf, 1.1], ids=["everywhere", "failing in places"])
def test_the_descent_ends_where_scipys_does_and_about_as_soon(edge):
    """Rosenbrock's valley in 20 dimensions, with a bound in the way."""
    start, bounds, calls = np.full(20, -0.5), np.tile([[-1.0], [2.0]], 20), []
    bounds[1, [5, 12]], bounds[0, 17] = (0.8, 0.3), -0.5

    def valley(z):
        calls.append(z)
        return (rosen(z), rosen_der(z)) if z.max() < edge else None

    options = {"maxcor": 30, "ftol": 1e-15, "gtol": 1e-9}
    theirs = minimize(rosen, start, jac=rosen_der, bounds=bounds.T, options=options)
    for value in BoundedBFGS(valley, *bounds, np.dot).values((start, *valley(start)), 0.1):
        if value < theirs.fun * (1 + 1e-10):
            break
    assert calls[-1] == pytest.approx(theirs.x, abs=1e-4) and calls[-1][5] == 0.8
    assert len(calls) < 1.5 * theirs.nfev and max(z.max() for z in calls) > 1.1


def test_points_without_a_value_are_left_out():
    curve = ff.MeasuredCurve([1, np.nan, 3, 4], [5, 6, np.nan, -8], PROBE)
    assert [list(a) for a in curve.usable()] == [[1, 4], [5, -8], [0, 0], [0.08, 0.08]]
    field = ff.MeasuredField([[0, 0], [1, 1]], [[1, np.nan], [2, 3]], 0.0, error=[0.1, 0.2])
    assert [list(a) for a in field.usable()[1:]] == [[1, 2, 3], [0.1, 0.2, 0.2]]


def quadratic():
    return fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 2))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ff.Unknown(1, 3, 2), "lower < upper"),
        (lambda: ff.Unknown("1"), "number or a Function"),
        (lambda: ff.Unknown(quadratic()), "between the nodes"),
        (lambda: ff.Unknown(1, regularisation=ff.Tikhonov(1)), "only a field"),
        (lambda: ScaledUnknown("E", ff.Unknown(5, 1, 2)), "E starts at 5, outside"),
        (lambda: ff.TotalVariation(-1), "weight must be positive"),
        (lambda: ff.MeasuredCurve([1, 2], [1], PROBE), "one length"),
        (lambda: ff.MeasuredCurve([1], [1], PROBE, against="opening"), "another probe"),
        (lambda: ff.MeasuredCurve([1], [np.nan], PROBE), "no point"),
        (lambda: ff.MeasuredCurve([1], [0], PROBE), "Give their `error`"),
        (lambda: ff.MeasuredCurve([1, 2], [1, 2], PROBE, error=[1, 0]), "must be positive"),
        (lambda: ff.MeasuredField([[0, 0]], [[1, 1], [2, 2]], 1), "one row for each point"),
        (lambda: ff.MeasuredField([[0, 0]], [[1, 1]], 1, field="strain"), "no field"),
        (lambda: ff.calibrate(print, {"E": ff.Unknown(1)}), "takes an ff.Experiment"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ff.InputError, match=message):
        mistake()
