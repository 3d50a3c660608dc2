"""`keyed`: a simulator of a key as a cost of standard normal inputs."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .. import _checks
from .._random import scrambled
from ..tracing import as_of
from ._flow import Flow, Path
from ._running import ROOTS, Plain, Runner, as_key, noise, root_for
from ._survey import survey


class Keyed(eqx.Module):
    """A cost of `dim` standard normals, which stand for a simulator's draws. See `keyed`.

    Attributes:
        variables: the name and shape of each group of inputs, in their order.
        noise: the places whose draws cannot be steered.
    """

    simulate: Callable[[PRNGKeyArray], Any]
    _names: UInt32[Array | np.ndarray, "draws 2"]
    _sizes: Int[Array | np.ndarray, " draws"]
    dim: int = eqx.field(static=True)
    variables: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    noise: tuple[str, ...] = eqx.field(static=True)
    _outline: tuple[Any, ...] = eqx.field(static=True)
    _plain: Plain = eqx.field(static=True)

    def __call__(self, x: Float[Array, " dim"]) -> Any:
        program, structure = _traced(self.simulate)
        if _outline(flow := Flow(program)) != self._outline:
            raise ValueError("The simulator now makes other draws; call mj.keyed on it again.")
        return jax.tree.unflatten(structure, self._run(program, flow, x))

    def replay(
        self, x: Float[Array, "... dim"], function: Callable[[PRNGKeyArray], Any] | None = None
    ) -> Any:
        """What `function(key)` gives with the draws of `x`, which is one sample or a batch.

        Args:
            function: by default the simulator. Another, such as one that returns the whole
                trajectory, must derive its keys from its argument as the simulator does.
        """
        with as_of(object()):
            program, structure = _traced(self.simulate if function is None else function)
        flow, x = Flow(program), jnp.asarray(x)

        def run(x: Array) -> list[Any]:
            return jax.vmap(run)(x) if x.ndim > 1 else self._run(program, flow, x)

        return jax.tree.unflatten(structure, jax.jit(run)(x))

    def _run(self, program: Any, flow: Flow, x: Array) -> list[Any]:
        if (x := jnp.asarray(x, float)).shape != (self.dim,):
            raise ValueError(
                f"This simulator has {self.dim} inputs, so a sample must have the shape "
                f"({self.dim},); got {x.shape}. Leave inputs out of estimate."
            )
        seed, sizes = _seed_of(x), jnp.asarray(self._sizes)
        starts = jnp.cumsum(sizes, dtype=sizes.dtype) - sizes

        def scores(_: Path, names: Array, shape: tuple[int, ...]) -> Array:
            size = math.prod(shape)
            matches = jnp.all(names[..., None, :] == self._names, axis=-1)
            start, held = (
                jnp.sum(jnp.where(matches, column, 0), -1, keepdims=True, dtype=column.dtype)
                for column in (starts, sizes)
            )
            offsets = np.arange(size, dtype=np.int32)
            known, given = offsets < held, x.at[start + offsets].get(mode="clip")

            def filled() -> Array:
                return jnp.where(known, given, noise(names, seed, size))

            # On a GPU a branch within a loop waits for the host.
            if jax.default_backend() != "cpu":
                return filled()
            return lax.cond(jnp.all(known), lambda: given, filled)

        runner = Runner(flow, scores, seed, self._plain)
        return list(map(jnp.asarray, runner.run(program, [root_for(program, ROOTS[0])])))


def keyed(simulate: Callable[[PRNGKeyArray], Any]) -> Keyed:
    """Turn the `jax.random` draws of `simulate(key)` into inputs, for `estimate(cost)`.

    The cost has the simulator's own distribution. Draws that never reach the result take no input,
    and those from a constant key stay constant. A draw that cannot be an input stays noise, with a
    warning that names its place. A rare probability is then not `ok`.

    Args:
        simulate: a JAX function or an Equinox module, from one key to a margin or margins.

    Returns:
        A cost with `dim`, `variables` and `replay(x, function)`. The last gives `function(key)`
        with the draws of the sample `x`, and by default runs the simulator.

    Example:
        ```python
        drawn = mj.keyed(lambda key: 5 - jax.random.normal(key, (2,)).sum())
        found = mj.estimate(drawn, key=key, max_evaluations=24_000)
        margins = drawn.replay(found.sample_failures(key, 3))
        ```
    """
    if not callable(simulate):
        raise TypeError(f"simulate must be a function of one random key; got {simulate!r}.")
    with as_of(object()), _checks.off_the_mesh():
        program, _ = _traced(simulate)
        found = survey(program, flow := Flow(program))
    if found.noisy:
        warnings.warn(
            f"These draws stay noise, in whole or in part: {'; '.join(found.noisy)}. They keep "
            "their distribution, but the search cannot steer them, so a rare probability will "
            "not be ok. Draw such a number by its quantile function, and make its "
            "key with split or fold_in.",
            stacklevel=2,
        )
    # Noise is seeded by the inputs, so there must be one.
    variables, dim = found.variables or (("noise", ()),), max(int(found.sizes.sum()), 1)
    known = dim, variables, tuple(found.noisy), _outline(flow), found.plain
    return Keyed(simulate, found.names, found.sizes, *known)


def _traced(function: Callable[[PRNGKeyArray], Any]) -> tuple[Any, Any]:
    """Its program and the structure of its result. Older code may need a raw key."""

    def trace(key: Any) -> tuple[Any, Any]:
        # JAX would trace the function itself only once, and miss a global that has changed since.
        program, shapes = jax.make_jaxpr(lambda key: function(key), return_shape=True)(key)
        return program, jax.tree.structure(shapes)

    try:
        return trace(jax.eval_shape(as_key, ROOTS[0]))
    except Exception as error:
        try:
            return trace(ROOTS[0])
        except Exception:
            error.add_note(
                "Raised while mj.keyed traced the simulator, which must be a JAX function of one "
                "key. For plain Python with a NumPy generator, use mj.seeded."
            )
            raise error from None


def _outline(flow: Flow) -> tuple[Any, ...]:
    return *(site.size for site in flow.live.values()), *flow.derivations.values()


def _seed_of(x: Array) -> UInt32[Array, " 2"]:
    """A hash of all of a sample's bits. Its low bits make that uniform under any proposal."""
    bits = lax.stop_gradient(x).astype(jnp.float32).view(jnp.uint32)
    salts = scrambled(jnp.arange(1, 2 * len(x) + 1, dtype=jnp.uint32)).reshape(2, -1)
    return jnp.sum(scrambled(bits ^ salts), axis=1, dtype=jnp.uint32)
