"""Plain Python simulators, which JAX does not trace."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from .. import _checks


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """A simulator that JAX does not trace. Make one with `blackbox`."""

    function: Callable[[Any], Any]
    batched: bool
    executor: Any
    retries: int
    chunk_size: int
    timeout: float | None = None

    def __call__(self, value: Any) -> Any:
        return self.function(value)


def blackbox(
    function: Callable[[Any], Any],
    *,
    batched: bool = False,
    executor: Any = None,
    retries: int = 2,
    chunk_size: int | None = None,
    timeout: float | None = None,
) -> BlackBox:
    """Mark a plain Python or NumPy function as a cost for `estimate`.

    Args:
        function: takes one sample as NumPy values of 64 bits, and returns its margin or margins.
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
    return BlackBox(
        function,
        bool(batched),
        executor,
        _checks.count("retries", retries, 0),
        _checks.count("chunk_size", 1024 if chunk_size is None else chunk_size),
        None if timeout is None else _checks.between("timeout", timeout, 0, math.inf),
    )
