"""Plain Python simulators, which JAX does not trace."""

import dataclasses
import math
import reprlib
from collections.abc import Callable
from typing import Any

from .. import _checks
from ._margins import SetupError


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """A simulator that JAX does not trace. Make one with `blackbox`."""

    function: Callable[[Any], Any]
    batched: bool
    executor: Any
    retries: int
    chunk_size: int
    timeout: float | None = None
    # It gives the gradient; or the margins and the gradient, if it `gives_both`.
    gradient: Callable[[Any], Any] | None = None
    gives_both: bool = False

    def __call__(self, value: Any) -> Any:
        return self.function(value)


@dataclasses.dataclass(frozen=True)
class _MarginsOf:
    both: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return pair_of(self.both(*arguments))[0]


def pair_of(value: Any) -> tuple[Any, Any]:
    """The margins and the gradient. A run that failed may give one NaN for both."""
    if isinstance(value, float) and math.isnan(value):
        return value, None
    if not isinstance(value, tuple) or len(value) != 2:
        raise SetupError(
            "With gradient=True the function must return a tuple (margins, gradient); got "
            f"{reprlib.repr(value)}."
        )
    return value


def blackbox(
    function: Callable[[Any], Any],
    *,
    gradient: Callable[[Any], Any] | bool | None = None,
    batched: bool = False,
    executor: Any = None,
    retries: int = 2,
    chunk_size: int | None = None,
    timeout: float | None = None,
) -> BlackBox:
    """Mark a plain Python or NumPy function as a cost for `estimate`.

    Args:
        function: takes one sample as NumPy values of 64 bits, and returns its margin or margins.
        gradient: a function that is called in the same way, and returns the margin's derivative by
            each input, in the shape and with the names of the sample. Or True, if `function`
            returns a tuple of both. It is checked against differences before the run.
        batched: the function takes many samples along a first axis instead.
        executor: any `concurrent.futures` executor, or a function that makes one. A process pool
            that breaks is replaced for the run; other kinds can be only through a function.
        retries: how many more times to try a sample that raises or kills its worker. After that
            its cost is NaN, and the result reports its input and error.
        chunk_size: the most samples in one call of a batched function; by default 1,024.
        timeout: the seconds after which a call is ended, with every process that it started, and
            its cost is NaN. Each call then runs in a process, as many as `executor` has workers.

    Returns:
        A cost for `estimate`.

    Example:
        ```python
        box = mj.blackbox(lambda x: 3 - np.sum(x) / np.sqrt(2))
        print(mj.estimate(box, 2, key=key, max_evaluations=100))
        ```
    """
    if not callable(function):
        raise TypeError(f"function must be callable; got {function!r}.")
    if executor is not None and not (hasattr(executor, "submit") or callable(executor)):
        raise TypeError(f"executor must be a concurrent.futures executor; got {executor!r}.")
    if not (callable(gradient) or isinstance(gradient, bool | None)):
        raise TypeError(f"gradient must be a function, or True; got {reprlib.repr(gradient)}.")
    return BlackBox(
        _MarginsOf(function) if gradient is True else function,
        bool(batched),
        executor,
        _checks.count("retries", retries, 0),
        _checks.count("chunk_size", 1024 if chunk_size is None else chunk_size),
        None if timeout is None else _checks.between("timeout", timeout, 0, math.inf),
        function if gradient is True else gradient or None,
        gradient is True,
    )
