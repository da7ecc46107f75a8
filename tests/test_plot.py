"""The plots show the numbers that they are given."""

import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pytest

from jaxipm import History, Solution, central_path, plot

matplotlib.use("Agg")

TRIANGLE = dict(G=[[1.0, 1.0]], h=[2.0], lb=0.0)
TRAIL = np.array([[0.5, 0.5], [1.5, 0.2], [1.9, 0.01], [1.9, 0.01]])
GAP = np.array([1.0, 0.1, 0.01, 0.01])
RUN = Solution(*[np.zeros(2)] * 7, np.int32(0), np.int32(3), 0, 0, 0, History(*[TRAIL] * 4, GAP, GAP / 2, 0 * GAP, GAP))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


def shaded(ax, point):
    return any(path.contains_point(point) for path in ax.collections[0].get_paths())


def test_convergence_draws_the_steps_that_were_taken():
    ax = plot.convergence(RUN)
    gap, primal, dual = ax.lines
    assert ax.get_yscale() == "log" and gap.get_xdata().tolist() == [1, 2, 3]
    np.testing.assert_array_equal([gap.get_ydata(), primal.get_ydata()], [GAP[:3], GAP[:3] / 2])
    assert np.isnan(dual.get_ydata()).all()
    assert [line.get_label() for line in plot.convergence({"a": RUN, "b": RUN}, "gap").lines] == ["a", "b"]


def test_a_polygon_with_its_central_path_and_iterates():
    path = central_path(None, [-1.0, 0.0], **TRIANGLE, t=np.logspace(-2, 3, 20))
    ax = plot.feasible_set(**TRIANGLE, path=path, iterates=RUN)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), path.x)
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), TRAIL[:3])
    assert shaded(ax, (0.1, 1.8)) and not shaded(ax, (1.1, 1.1)) and not shaded(ax, (-0.1, 1))


def test_a_curved_set_is_shown_whole():
    ax = plot.feasible_set(inequalities=lambda x, r: x @ x - r**2, args=2.0, iterates=RUN)
    assert shaded(ax, (-1.3, -1.3)) and not shaded(ax, (-1.5, -1.5))
    assert -3 < ax.get_xlim()[0] < -2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.convergence(Solution(*[np.zeros(())] * 12)), "history=True"),
        (lambda: plot.convergence(jax.tree.map(lambda a: np.stack([a, a]), RUN)), "one problem"),
        (lambda: plot.convergence(RUN, "objective"), "`quantities`"),
        (lambda: plot.feasible_set(np.eye(3), np.ones(3)), r"shapes \(m, 2\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_importing_the_package_does_not_import_matplotlib():
    subprocess.run([sys.executable, "-c", "import jaxipm, sys; assert 'matplotlib' not in sys.modules"], check=True)
