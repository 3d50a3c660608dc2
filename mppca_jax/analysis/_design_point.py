"""The most likely failure point of a mode."""

import contextlib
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
from ..evaluation import (
    BlackBox,
    as_it_is_now,
    for_inputs,
    inputs_as_they_are,
    one_sample,
    workers_for,
)
from ..inputs import Inputs, as_inputs, exact_values, on_device
from . import _cutting_planes, _differences
from ._cutting_planes import Cells, Margin
from ._modes import Mode

_ROUNDS, _MAX_STEPS = 6, 30
_PENALTY = 20.0
# In standard deviations: to the boundary, and between two values of beta.
_NEAR = 0.01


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
        converged: whether it is on the boundary, and no step along that leads nearer.
        num_evaluations: the new simulations: a JAX cost's each with its gradient, a black box's
            with those of the differences and any retries.
        importance_factors: by input, largest first, the squares of FORM's alpha, which sum to 1.
            For correlated inputs they are Der Kiureghian's gamma, which no reordering changes.

    Example:
        ```python
        point = mj.analysis.design_point(cost, 2, mj.analysis.failure_modes(result)[0])
        print(point.input, point.converged, point.importance_factors)
        ```
    """

    importance_factors: Mapping[str, float] = MappingProxyType({})


def design_point(
    cost: Callable[[Any], Any], inputs: int | Inputs, mode: Mode, *, step: float | None = None
) -> DesignPoint:
    """Minimise |u| on the mode's failure boundary.

    A JAX cost goes by L-BFGS on an augmented Lagrangian. A black box goes by SLSQP. Unless it has
    a `gradient`, each one is a batch for its executor, of one more simulation than there are
    inputs. Cutting planes take over at a corner, and with discrete inputs.

    Args:
        cost: that of the estimate.
        inputs: those of the estimate.
        mode: one from `failure_modes`.
        step: that of a black box's differences, in standard deviations. By default it is 0.01, or
            more if six simulations on a line show noise or rounding.

    Returns:
        The point, with its reliability index.

    Example:
        ```python
        mode = mj.analysis.failure_modes(result)[0]
        print(mj.analysis.design_point(cost, 2, mode).reliability_index)  # 3
        ```
    """
    inputs = inputs_as_they_are(as_inputs(inputs))
    step = None if step is None else _checks.between("step", step, 0, 2)
    starts, cells = np.stack([mode.centre, mode._typical_normal]).astype(float), Cells(inputs)
    if starts.shape[1] != inputs.dim:
        raise ValueError(f"The mode has dimension {starts.shape[1]}, but inputs has {inputs.dim}.")
    if not isinstance(cost, BlackBox):
        margin = _Differentiated(cost, inputs, mode.margin)
        found = _best(margin, cells, starts, lambda: margin.search(starts))
        value = jax.tree.map(np.asarray, margin.inputs(jnp.asarray(found.point, float)))
        return _reported(inputs, found, value, margin.num_evaluations)
    with contextlib.ExitStack() as stack:
        workers, own = workers_for(for_inputs(cost, inputs), inputs, stack)
        if own is None:
            box = _differences.Differenced(workers, inputs, mode.margin, cells)
        else:
            box = _differences.Told(workers, own, inputs, mode.margin, cells)
            box.check_gradient()
        start = _failing(box, starts)
        if step is None:
            box.choose_step(start, starts[0])
        else:
            box.step = step
        found = _best(box, cells, starts, lambda: _differences.search(box, start))
    value = jax.tree.map(lambda leaf: leaf[0, ...], exact_values(inputs, found.point[None]))
    return _reported(inputs, found, value, box.num_evaluations)


class _Found(NamedTuple):
    point: np.ndarray
    normal: np.ndarray  # toward failure, of any length
    converged: bool


def _failing(margin: Margin, starts: np.ndarray) -> np.ndarray:
    """The centre of a curved mode may be safe; a typical failure is the second choice."""
    return starts[0] if margin.values(starts[:1])[0] <= 0 else starts[1]


def _best(margin: Margin, cells: Cells, starts: np.ndarray, smooth: Callable[[], Any]) -> _Found:
    """What the `smooth` search finds, or else cutting planes."""
    found = _Found(starts[1], np.zeros(len(starts[1])), False)
    near = max(_NEAR, margin.tolerance)
    if not cells.edges:
        point, value, gradient = smooth()
        slope, length = np.linalg.norm(gradient), np.linalg.norm(point)
        in_line = slope * (length - _NEAR) < abs(point @ gradient)
        found = _Found(point, -gradient, bool(abs(value) < near * slope and in_line))
    if not found.converged:
        sign = 1 if margin.values(0 * starts[:1])[0] > 0 else -1
        point = _cutting_planes.search(margin, cells, _failing(margin, starts), sign)
        found = found if point is None else _Found(point, sign * point, True)
    if not found.converged:
        return found
    outward = found.point @ found.normal > 0
    # A cost with steps of its own hides them from every gradient, but not from the mode's samples.
    nearer = starts[np.linalg.norm(starts, axis=1) < np.linalg.norm(found.point) - near]
    if outward and len(nearer) and np.any(margin.values(nearer) <= 0):
        return found._replace(converged=False)
    # At a corner the gradient is that of one face, while the point weighs them all.
    far = np.linalg.norm(found.point) > 1
    return found._replace(normal=found.point * (1 if outward else -1)) if far else found


def _reported(inputs: Inputs, found: _Found, value: Any, count: int) -> DesignPoint:
    beta = float(np.linalg.norm(found.point)) * (-1 if found.point @ found.normal < 0 else 1)
    design = DesignPoint(value, found.point, beta, found.converged, count)
    design.importance_factors = _importance_factors(inputs, np.asarray(found.normal, float))
    return design


class _Differentiated:
    """One margin of a JAX cost, in standard normal space."""

    tolerance = 1e-3

    def __init__(self, cost: Callable, inputs: Inputs, index: int) -> None:
        self.inputs, self.num_evaluations = on_device(inputs), 0
        self._cost, self._index = as_it_is_now(cost, self.inputs, singly=True), jnp.asarray(index)

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.array([self.tangent(u)[0] for u in x])

    def tangent(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        self.num_evaluations += 1
        value, gradient = _tangent(self._cost, self.inputs, jnp.asarray(u, float), self._index)
        return float(value), np.asarray(gradient, float)

    def search(self, starts: np.ndarray) -> list[np.ndarray]:
        *found, count = _search(self._cost, self.inputs, jnp.asarray(starts, float), self._index)
        self.num_evaluations += int(count)
        return list(map(np.asarray, found))


def _importance_factors(inputs: Inputs, gradient: np.ndarray) -> dict[str, float]:
    if inputs.cholesky is not None:  # the gradient by each input's own normal score
        gradient = np.linalg.lstsq(np.asarray(inputs.cholesky, float).T, gradient, 1e-6)[0]
    with np.errstate(invalid="ignore"):
        factors = gradient**2 / np.sum(gradient**2)
    names = labels(inputs.variables)
    return {names[i]: float(factors[i]) for i in np.argsort(-factors, kind="stable")}


def _margin(cost: Callable, inputs: Inputs, u: Array, which: Array) -> Array:
    return one_sample(cost, inputs(u)).ravel()[which].astype(u.dtype)


@bounded_jit
def _tangent(cost: Callable, inputs: Inputs, u: Array, which: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda u: _margin(cost, inputs, u, which))(u)


@bounded_jit
def _search(cost: Callable, inputs: Inputs, starts: Array, which: Array) -> tuple[Array, ...]:
    def margin(u: Array) -> Array:
        return _margin(cost, inputs, u, which)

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
