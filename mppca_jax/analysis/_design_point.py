"""The most likely failure point of a mode."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from .. import _checks
from .._names import labels
from ..compilation import bounded_jit
from ..evaluation import BlackBox, as_it_is_now, inputs_as_they_are, one_sample
from ..inputs import Inputs, as_inputs, exact_values, on_device
from . import _differences
from ._modes import Mode

_ROUNDS, _MAX_STEPS = 6, 30
_PENALTY = 20.0


class _Point(NamedTuple):
    input: Any
    normal: np.ndarray
    reliability_index: float
    converged: bool
    num_evaluations: int


class DesignPoint(_Point):
    """The nearest failure to the origin in standard normal space. It unpacks as the first five.

    Attributes:
        input: the point in the user's variables; `normal` is the same in standard normal space.
        reliability_index: its distance beta, negative if the origin fails. FORM gives Phi(-beta).
        converged: whether the margin is 0 there, and its gradient is in line with the origin.
        num_evaluations: the new simulations: a JAX cost's each with its gradient, a black box's
            with those of the differences and any retries.
        importance_factors: by input, largest first, the squares of FORM's alpha, which sum to 1.
            For correlated inputs they are Der Kiureghian's gamma, which no reordering changes.
    """

    importance_factors: Mapping[str, float] = MappingProxyType({})


def design_point(
    cost: Callable[[Any], Any], inputs: int | Inputs, mode: Mode, *, step: float = 0.01
) -> DesignPoint:
    """Minimise |u| on the mode's failure boundary.

    A JAX cost goes by L-BFGS on an augmented Lagrangian. A black box goes by SLSQP, and each of its
    gradients is a batch for its executor, of one more simulation than there are inputs.

    Args:
        step: that of a black box's differences, in standard deviations. Raise it if the simulator
            is noisy or prints few digits.
    """
    inputs, step = inputs_as_they_are(as_inputs(inputs)), _checks.between("step", step, 0, 2)
    starts = np.stack([mode.centre, mode._typical_normal])
    if starts.shape[1] != inputs.dim:
        raise ValueError(f"The mode has dimension {starts.shape[1]}, but inputs has {inputs.dim}.")
    if isinstance(cost, BlackBox):
        point, margin, gradient, count = _differences.search(
            cost, inputs, starts, mode.margin, step
        )
        value = jax.tree.map(lambda leaf: leaf[0, ...], exact_values(inputs, point[None]))
    else:
        held, first = on_device(inputs), jnp.asarray(starts, float)
        found = _search(as_it_is_now(cost, held), held, first, jnp.asarray(mode.margin))
        point, margin, gradient, count = map(np.asarray, found)
        value = jax.tree.map(np.asarray, held(found[0]))
    slope, length = float(np.linalg.norm(gradient)), float(np.linalg.norm(point))
    along = -float(point @ gradient) / slope if slope else length
    converged = bool(abs(margin) < 0.01 * slope and length - abs(along) < 0.01)
    design = DesignPoint(value, point, -length if along < 0 else length, converged, int(count))
    design.importance_factors = _importance_factors(inputs, np.asarray(gradient, float))
    return design


def _importance_factors(inputs: Inputs, gradient: np.ndarray) -> dict[str, float]:
    if inputs.cholesky is not None:  # the gradient by each input's own normal score
        gradient = np.linalg.lstsq(np.asarray(inputs.cholesky, float).T, gradient, 1e-6)[0]
    with np.errstate(invalid="ignore"):
        factors = gradient**2 / np.sum(gradient**2)
    names = labels(inputs.variables)
    return {names[i]: float(factors[i]) for i in np.argsort(-factors, kind="stable")}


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
    return point, *jax.value_and_grad(margin)(point), count
