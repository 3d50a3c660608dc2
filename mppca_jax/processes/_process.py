"""`process`: a simulator that is stated step by step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .. import _checks
from .._names import Layout
from .._numerics import select
from ..evaluation import CostError, check_margins, many_samples
from ._passes import Particles

_MOST_STEPS = 10**6


class Process(eqx.Module):
    """A Markov process and its margins. Make one with `process`."""

    start: Callable[[Any], Any]
    step: Callable[[Any, Any], Any]
    margin: Callable[[Any], Any]
    num_steps: int = eqx.field(static=True)
    ended: Callable[[Any], Any] | None = None
    observe: Callable[[Any], Any] | None = None

    def __call__(self, key: PRNGKeyArray) -> Any:
        """One episode's margins after each step, so that `mj.keyed` takes a process."""
        margins = self._episode(key)[1]
        return margins.ravel() if eqx.is_array(margins) else margins

    def _episode(self, key: PRNGKeyArray) -> tuple[Any, Any]:
        """Its states from the start on, and its margins after each step. An end holds the state."""

        def advance(carry: tuple[Any, Array, Array], key: PRNGKeyArray) -> Any:
            state, ended, failed = carry
            after = self._stepped(state, key)
            state = after if self.ended is None else select(ended, state, after)
            # The episode goes on after a failure, to give a slope. A NaN there is no fault.
            margins = jax.tree.map(
                lambda m: jnp.where(failed & jnp.isnan(m), -1, m), self._margins_of(state)
            )
            failed |= ~jnp.all(jnp.stack([jnp.all(m > 0) for m in jax.tree.leaves(margins)]))
            return (state, ended | self._has_ended(state), failed), (state, margins)

        start_key, steps_key = jax.random.split(key)
        first, no = self._started(start_key), jnp.bool_(False)
        keys = jax.random.split(steps_key, self.num_steps)
        _, (states, margins) = lax.scan(advance, (first, no, no), keys)
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, states), margins

    def _margins_of(self, state: Any) -> Any:
        return jax.tree.map(lambda margin: jnp.asarray(margin, float), self.margin(state))

    def _has_ended(self, state: Any) -> Array:
        return jnp.bool_(False) if self.ended is None else jnp.asarray(self.ended(state), bool)

    def _started(self, key: PRNGKeyArray) -> Any:
        """A start with the types that a step gives it, so that 0 may stand for 0.0."""
        state = jax.tree.map(jnp.asarray, self.start(key))
        after = jax.eval_shape(lambda *given: self._stepped(*given), state, key)
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (state, after)]
        if shapes[0] != shapes[1]:
            raise CostError(
                "step must return a state with the structure and shapes of the one that it is "
                f"given. start gives the shapes {shapes[0]}, and step gives {shapes[1]}."
            )
        return jax.tree.map(
            lambda a, b: a if jnp.issubdtype(a.dtype, jax.dtypes.extended) else a.astype(b.dtype),
            state,
            after,
        )

    def _stepped(self, state: Any, key: PRNGKeyArray) -> Any:
        return jax.tree.map(jnp.asarray, self.step(state, key))

    def _particles(self, states: Any, names: list[Layout] | None = None) -> Particles:
        margins = many_samples(self.margin, states, names)
        check_margins(margins.shape[1:], margins.dtype)
        ended = jax.vmap(self._has_ended)(states)
        if ended.ndim != 1:
            raise CostError(f"ended must return one boolean; got the shape {ended.shape[1:]}.")
        seen = states if self.observe is None else jax.vmap(self.observe)(states)
        return Particles(states, seen, margins.reshape(len(margins), -1).astype(float), ended)


@dataclasses.dataclass(frozen=True)
class Shapes:
    """What is known of a process before it is run.

    Attributes:
        particle: a batch of one, or its shapes.
        layout: the names of its margins.
    """

    particle: Particles
    layout: Layout


def shapes_of(process: Process) -> Shapes:
    """Trace a JAX process without running it, and explain what is wrong with it if anything is."""
    names: list[Layout] = []

    def first() -> Particles:
        keys = jax.random.split(jax.random.key(0), 1)
        return process._particles(jax.vmap(process._started)(keys), names)

    try:
        return Shapes(jax.eval_shape(first)._replace(states=None), names[-1] if names else ())
    except CostError:
        raise
    except Exception as error:
        error.add_note(
            "Raised while tracing the process, whose functions must be written in JAX. For plain "
            "Python, where start and step take a NumPy generator, pass mj.blackbox(process)."
        )
        raise


def process(
    start: Callable[[Any], Any],
    step: Callable[[Any, Any], Any],
    margin: Callable[[Any], Any],
    num_steps: int,
    *,
    ended: Callable[[Any], Any] | None = None,
    observe: Callable[[Any], Any] | None = None,
) -> Process:
    """A system that runs step by step, for `estimate`.

    An episode fails if a margin is at most 0 after any step. One evaluation is `num_steps` steps.
    For plain Python, wrap the process in `blackbox`: its functions then get a
    `numpy.random.Generator` in place of the key, and the state is any object that can be copied.

    Args:
        start: `start(key)` gives the first state, any pytree of arrays.
        step: `step(state, key)` gives the next. The state must hold all that the future depends on.
        margin: `margin(state)` gives a number, or a pytree of them.
        num_steps: the length of an episode, at most a million.
        ended: `ended(state)` is true once an episode is over. It is safe unless it has failed.
        observe: `observe(state)` gives the numbers from which danger is judged, and which a failing
            path keeps. By default they are all the numbers of the state.

    Returns:
        A cost for `estimate`, which needs no inputs.

    Example:
        ```python
        walk = mj.process(
            lambda key: 0.0, lambda x, key: x + jax.random.normal(key), lambda x: 10 - x, 10
        )
        ```
    """
    given = {"start": start, "step": step, "margin": margin, "ended": ended, "observe": observe}
    for name, function in given.items():
        if not (callable(function) or (function is None and name in ("ended", "observe"))):
            raise TypeError(f"{name} must be a function; got {function!r}.")
    if (num_steps := _checks.count("num_steps", num_steps)) > _MOST_STEPS:
        raise ValueError(
            f"num_steps is over the limit of {_MOST_STEPS:,}; got {num_steps:,}. Let each step of "
            "the process take many steps of your model."
        )
    return Process(start, step, margin, num_steps, ended, observe)
