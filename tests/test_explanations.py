"""What a user is told about a failure."""

import jax
import numpy as np
import pytest

from jaxipm import SolveError, SolveWarning, solve_lp


def mixed(backend, **options):
    """Member 1 has `x[0] >= 2` against `x[0] <= 1`, member 2 no bound above x[1], and member 4 a NaN."""
    h, ub = np.tile([5.0, 0], (5, 1)), np.ones((5, 2))
    h[1, 1], ub[2, 1], h[4, 0] = -2, np.inf, np.nan
    return solve_lp([1.0, -1], G=[[1.0, 0], [-1, 0]], h=h, ub=ub, backend=backend, **options)


def test_a_warning_names_the_members_and_the_argument_with_a_nan(fast_backend):
    for _ in range(2):  # The second call takes a shorter path.
        with pytest.warns(SolveWarning) as caught:
            mixed(fast_backend)
        first, infeasible, unbounded, invalid = str(caught[0].message).splitlines()
        assert first == "3 of 5 problems were not solved."
        assert infeasible.endswith("Member: 1.") and unbounded.endswith("Member: 2.")
        assert invalid.endswith("Member: 4. There is a NaN in `h`.")


def test_an_error_names_the_members_under_jit_too(fast_backend):
    lb = np.zeros((2, 8, 1))
    lb[1, 1:] = 2

    def solve(lb):
        return solve_lp([1.0], lb=lb, ub=1, backend=fast_backend, throw=True).x

    for function, error in ((solve, SolveError), (jax.jit(jax.vmap(solve)), Exception)):
        with pytest.raises(error, match=r"Members: \(1, 1\), \(1, 2\), \(1, 3\), \(1, 4\), \(1, 5\), \.\.\."):
            jax.block_until_ready(function(lb))


def test_explain_shows_what_a_certificate_blames(fast_backend, quiet):
    solution = mixed(fast_backend)
    conflict, descent = (line for line in solution.explain().splitlines() if "weights" in line or "descent is" in line)
    assert {entry.split()[0] for entry in conflict.split(": ")[1].split(", ")[:2]} == {"G[1]", "ub[0]"}
    assert "mostly: x[1] 1" in descent
    assert jax.tree.map(lambda part: part[0], solution).explain() == "The problem was solved."
    assert "The problem, PRIMAL_INFEASIBLE" in jax.tree.map(lambda part: part[1], solution).explain()
    with pytest.raises(TypeError, match="`explain`"):
        jax.jit(lambda solution: solution.explain())(solution)
