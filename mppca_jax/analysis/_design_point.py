"""The most likely failure point of a mode, for a differentiable cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from .._compiling import bounded_jit
from ..evaluation import BlackBox
from ..evaluation._snapshot import as_it_is_now, inputs_as_they_are
from ..evaluation._traced import one_sample
from ..inputs import Inputs
from ..inputs._inputs import as_inputs, on_device
from ._modes import Mode

_ROUNDS, _MAX_STEPS = 6, 30
_PENALTY = 20.0


class DesignPoint(NamedTuple):
    """The nearest failure to the origin in standard normal space.

    Attributes:
        input: the point in the user's variables; `normal` is the same in standard normal space.
        reliability_index: its distance beta, negative if the origin fails. FORM gives Phi(-beta).
        converged: whether the margin is 0 there, and its gradient is in line with the origin.
        num_evaluations: the new simulations, each with its gradient.
    """

    input: Any
    normal: np.ndarray
    reliability_index: float
    converged: bool
    num_evaluations: int


def design_point(cost: Callable[[Any], Any], inputs: int | Inputs, mode: Mode) -> DesignPoint:
    """Minimise |u| on the mode's failure boundary, by L-BFGS on an augmented Lagrangian."""
    if isinstance(cost, BlackBox):
        raise TypeError(
            "design_point needs the cost's gradient, so the cost must be written in JAX."
        )
    inputs = on_device(inputs_as_they_are(as_inputs(inputs)))
    starts = jnp.asarray(np.stack([mode.centre, mode._typical_normal]), float)
    point, index, converged, count = _search(
        as_it_is_now(cost, inputs), inputs, starts, jnp.asarray(mode.margin)
    )
    value = jax.tree.map(np.asarray, inputs(point))
    return DesignPoint(value, np.asarray(point), float(index), bool(converged), int(count))


@bounded_jit
def _search(cost: Callable, inputs: Inputs, starts: Array, which: Array) -> tuple[Array, ...]:
    def margin(u: Array) -> Array:
        return one_sample(cost, inputs(u)).ravel()[which].astype(u.dtype)

    # The centre of a curved mode may be safe, or flat; a typical failure is the second choice.
    values, gradients = jax.vmap(jax.value_and_grad(margin))(starts)
    slopes = jnp.linalg.norm(gradients, axis=1)
    first = jnp.where((values[0] <= 0) & (slopes[0] > 0), 0, 1)
    scale, optimizer = jnp.where(slopes[first] > 0, slopes[first], 1), optax.lbfgs()

    def one_round(
        carry: tuple[Array, Array, Array], _: Any
    ) -> tuple[tuple[Array, Array, Array], None]:
        point, multiplier, count = carry

        def objective(u: Array) -> Array:
            distance = margin(u) / scale
            return jnp.sum(u**2) / 2 + multiplier * distance + _PENALTY / 2 * distance**2

        def unsettled(inner: tuple) -> Array:
            steps, gradient = (optax.tree.get(inner[1], name) for name in ("count", "grad"))
            return (steps == 0) | (
                (steps < _MAX_STEPS) & inner[3] & (jnp.linalg.norm(gradient) > 3e-3)
            )

        def step(inner: tuple) -> tuple:
            u, state, count, _ = inner
            value, gradient = optax.value_and_grad_from_state(objective)(u, state=state)
            change, state = optimizer.update(
                gradient, state, u, value=value, grad=gradient, value_fn=objective
            )
            count += optax.tree.get(state, "num_linesearch_steps")
            improved = optax.tree.get(state, "value") < value
            return jnp.where(improved, u + change, u), state, count, improved

        point, _, count, _ = lax.while_loop(
            unsettled, step, (point, optimizer.init(point), count + 2, jnp.bool_(True))
        )
        return (point, multiplier + _PENALTY * margin(point) / scale, count), None

    multiplier = -jnp.sum(starts[first] * gradients[first]) / scale
    (point, _, count), _ = lax.scan(
        one_round, (starts[first], multiplier, jnp.asarray(3)), length=_ROUNDS
    )
    value, gradient = jax.value_and_grad(margin)(point)
    slope, length = jnp.linalg.norm(gradient), jnp.linalg.norm(point)
    along = -jnp.sum(point * gradient) / slope
    converged = (jnp.abs(value) < 0.01 * slope) & (length - jnp.abs(along) < 0.01)
    return point, jnp.where(along < 0, -length, length), converged, count
