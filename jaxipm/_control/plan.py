"""What `solve_mpc` returns."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.solution import Status


class Plan(eqx.Module):
    """A trajectory, or a batch of them. It also holds the duals that a warm start needs.

    Attributes:
        states: The first is `x0`. Unless the plan is solved, they may not follow the dynamics exactly.
        inputs: They are always within their limits.
        objective: The costs, and the penalties of soft limits and constraints.
        violation: The most by which a state's limit or an entry of `constraints` is exceeded, or zero.
        status: A `Status` value for each member. `SOLVED` means a local minimum.
        iterations: The number of QPs that were solved.
    """

    states: Float[Array, "*batch horizon+1 states"]
    inputs: Float[Array, "*batch horizon inputs"]
    objective: Float[Array, "*batch"]
    violation: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    _costates: Float[Array, "*batch horizon+1 states"] = eqx.field(repr=False)
    # Of the lower limits, the upper limits and the constraints.
    _duals: Float[Array, "*batch horizon+1 rows"] = eqx.field(repr=False)

    @property
    def solved(self) -> Bool[Array, "*batch"]:
        """Whether each member's status is `SOLVED`."""
        return self.status == Status.SOLVED

    def shifted(self) -> "Plan":
        """The plan one stage on, with its last stage repeated, for the next `warm_start`."""

        def shift(stages: Float[Array, "*batch stages k"]) -> Float[Array, "*batch stages k"]:
            return jnp.concatenate([stages[..., 1:, :], stages[..., -1:, :]], axis=-2)

        names = "states", "inputs", "_costates", "_duals"
        return dataclasses.replace(self, **{name: shift(getattr(self, name)) for name in names})
