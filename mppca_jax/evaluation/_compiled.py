"""Call a compiled JAX cost from Python, and survive the samples on which it raises."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..compilation import reason
from ..inputs import Inputs
from . import _traced

# What a check inside a compiled program raises, such as diffrax's `throw=True`.
_RAISED = (eqx.EquinoxRuntimeError, jax.errors.JaxRuntimeError)
# A batch that raises is tried in groups of this many, and a group that raises one by one.
_GROUP = 8


class Compiled:
    """A JAX cost and its inputs."""

    def __init__(self, cost: Any, inputs: Inputs) -> None:
        self._cost, self._inputs = cost, inputs

    def margins(
        self, x: Float[Array, "n dim"], must_run: bool
    ) -> tuple[Any, tuple[tuple[Any, str], ...], int]:
        """The margins, NaN where a sample raised; those samples and errors; the repeated calls.

        Args:
            must_run: pass an error on, since it comes from samples of the prior.
        """
        if must_run:
            return self._evaluate(x), (), 0
        with _quiet():
            with contextlib.suppress(*_RAISED):
                return self._evaluate(x), (), 0
            return self._apart(np.asarray(x))

    def _evaluate(self, x: Any) -> Array:
        return _traced.compiled_evaluate(self._cost, self._inputs, x)

    def _apart(self, x: np.ndarray) -> tuple[np.ndarray, tuple[tuple[Any, str], ...], int]:
        width = _traced.count_margins(self._cost, self._inputs)
        margins, errors, retries = np.full((len(x), width), np.nan, x.dtype), [], 0
        spans = [range(start, min(start + _GROUP, len(x))) for start in range(0, len(x), _GROUP)]
        for span in spans:
            retries += len(span)
            try:
                margins[span] = self._evaluate(x[span])
            except _RAISED as error:
                if len(span) > 1:
                    spans += [range(row, row + 1) for row in span]
                else:
                    errors.append((x[span[0]].copy(), f"{type(error).__name__}: {reason(error)}"))
        return margins, tuple(errors), retries

    def slopes(self, x: Float[Array, "n dim"], margin: Int[Array, " n"]) -> Float[Array, "n dim"]:
        """The gradients, or zeros if taking them raises."""
        with _quiet(), contextlib.suppress(*_RAISED):
            return _traced.compiled_slopes(self._cost, self._inputs, x, margin)
        return jnp.zeros_like(x)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Keep JAX from logging a traceback for each error that is caught here."""
    logger = logging.getLogger("jax._src.callback")

    def drop(_: logging.LogRecord) -> bool:
        return False

    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)
