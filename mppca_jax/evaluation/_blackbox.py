"""Evaluate plain Python simulators on the host, with retries and any executor."""

import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Any, Self

import jax
import numpy as np

from .. import _checks
from ._margins import CostError, host_margins


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """A simulator that JAX does not trace. Make one with `blackbox`."""

    function: Callable[[Any], Any]
    batched: bool
    executor: Any
    retries: int
    chunk_size: int

    def __call__(self, value: Any) -> Any:
        return self.function(value)


def blackbox(
    function: Callable[[Any], Any],
    *,
    batched: bool = False,
    executor: Any = None,
    retries: int = 2,
    chunk_size: int | None = None,
) -> BlackBox:
    """Mark a plain Python or NumPy function as a cost for `estimate`.

    Args:
        function: takes one sample as float64 NumPy values, and returns its margin or margins.
        batched: the function takes many samples along a first axis instead.
        executor: any `concurrent.futures` executor, or a function that makes one. A process pool
            that breaks is replaced for the run; other kinds can be only through a function.
        retries: how many more times to try a sample that raises or kills its worker. After that
            its cost is NaN, and the result reports its input and error.
        chunk_size: the samples between two checkpoints, and in one call of a batched function;
            by default 64, or 1,024 if batched.
    """
    if not callable(function):
        raise TypeError(f"function must be callable; got {function!r}.")
    if executor is not None and not (hasattr(executor, "submit") or callable(executor)):
        raise TypeError(f"executor must be a concurrent.futures executor; got {executor!r}.")
    chunk_size = _checks.count(
        "chunk_size", (1024 if batched else 64) if chunk_size is None else chunk_size
    )
    return BlackBox(
        function, bool(batched), executor, _checks.count("retries", retries, 0), chunk_size
    )


def rows(values: Any, index: int | slice) -> Any:
    """Part of a batch, copied so that a simulator may write to it."""
    return jax.tree.map(lambda leaf: leaf[index].copy(), values)


class Workers:
    """Runs a black box for one estimate, and shuts down the executors that it made itself."""

    def __init__(self, box: BlackBox) -> None:
        self._box, self._made = box, []
        self._is_factory = callable(box.executor)
        self._executor = self._replacement() if self._is_factory else box.executor
        self.num_retries = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for executor in self._made:
            executor.shutdown(cancel_futures=True)

    def evaluate(self, values: Any, num_margins: int | None) -> tuple[np.ndarray, dict[int, str]]:
        """The margins of a batch, NaN where a sample failed, and those samples' errors."""
        size = len(jax.tree.leaves(values)[0])
        step = self._box.chunk_size if self._box.batched else 1
        pending = [(range(start, min(start + step, size)), 0) for start in range(0, size, step)]
        found: dict[range, np.ndarray] = {}
        errors: dict[int, str] = {}
        while pending:
            arguments = [
                rows(values, slice(s.start, s.stop) if self._box.batched else s.start)
                for s, _ in pending
            ]
            failed = []
            for (span, tries), outcome in zip(pending, self._run(arguments), strict=True):
                if not isinstance(outcome, BaseException):
                    found[span] = self._checked(outcome, len(span))
                elif len(span) > 1:  # halve the chunk, to find the samples at fault
                    failed += [(span[: len(span) // 2], tries), (span[len(span) // 2 :], tries)]
                elif tries < self._box.retries:
                    failed.append((span, tries + 1))
                else:
                    errors[span.start] = f"{type(outcome).__name__}: {outcome}"
            pending = failed
            self.num_retries += sum(len(span) for span, _ in pending)
        return _assembled(found, size, num_margins), errors

    def _checked(self, outcome: Any, size: int) -> np.ndarray:
        if self._box.batched:
            return host_margins(outcome, size)
        return host_margins(np.asanyarray(outcome)[None], 1)

    def _run(self, arguments: list[Any]) -> list[Any]:
        """The function's value for each argument, or the exception in its place."""
        if self._executor is None:
            return [_attempt(self._box.function, argument) for argument in arguments]
        outcomes, waiting = [None] * len(arguments), list(range(len(arguments)))
        while waiting:
            for index, outcome in zip(
                waiting, self._submit([arguments[i] for i in waiting]), strict=True
            ):
                outcomes[index] = outcome
            waiting = [index for index in waiting if isinstance(outcomes[index], BrokenExecutor)]
            # A dead worker fails every unfinished task. The culprit is among the first, so those
            # run alone, and no other sample is charged with its failure.
            suspects = (getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1) + 1
            for index in waiting[:suspects]:
                (outcomes[index],) = self._submit([arguments[index]])
            waiting = waiting[suspects:]
        # Dask blames a dead worker on every task that it held, so those run alone too.
        for index, outcome in enumerate(outcomes):
            if type(outcome).__name__ == "KilledWorker":
                (outcomes[index],) = self._submit([arguments[index]])
        return outcomes

    def _submit(self, arguments: list[Any]) -> list[Any]:
        futures: list[Future | BrokenExecutor] = []
        try:
            for argument in arguments:
                try:
                    futures.append(self._executor.submit(self._box.function, argument))
                except BrokenExecutor as error:
                    futures.append(error)
            outcomes = [f if isinstance(f, BrokenExecutor) else _attempt(f.result) for f in futures]
        except BaseException:
            for future in futures:
                if not isinstance(future, BrokenExecutor):
                    future.cancel()
            raise
        if any(isinstance(outcome, BrokenExecutor) for outcome in outcomes):
            self._executor = self._replacement()
        return outcomes

    def _replacement(self) -> Any:
        old = self._box.executor
        if self._is_factory:
            new = old()
        elif isinstance(old, ProcessPoolExecutor):
            settings = ("_max_workers", "_mp_context", "_initializer", "_initargs")
            new = ProcessPoolExecutor(*(getattr(old, name) for name in settings))
        else:
            raise RuntimeError(
                "The executor broke and cannot be replaced. Pass a function that makes one as "
                "executor=, and a checkpoint= to keep the finished simulations."
            )
        self.__exit__()
        self._made = [new]
        return new


def _attempt(function: Callable, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        return error


def _assembled(found: dict[range, np.ndarray], size: int, num_margins: int | None) -> np.ndarray:
    # A single NaN stands for all of a sample's margins.
    widths = {part.shape[1] for part in found.values() if part.size > 1 or not np.isnan(part).all()}
    widths |= {num_margins} if num_margins else set()
    if len(widths) > 1:
        raise CostError(
            f"The cost must always return the same number of margins; got {sorted(widths)}."
        )
    margins = np.full((size, max(widths, default=1)), np.nan)
    for span, part in found.items():
        margins[span.start : span.stop] = part
    return margins
