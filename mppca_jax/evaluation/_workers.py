"""Keep a black box's workers busy, and tell a sample that fails from a simulator that is down.

A failed call counts against its sample only once a later call has worked. If none does, a sample
that worked before is run again, and if that fails too the fault is not the samples'.
"""

import contextlib
import queue
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._names import Layout
from ._blackbox import BlackBox
from ._external import Program, ProgramError
from ._margins import CostError, SetupError, host_margins, lacking, same_names
from ._pools import Pool, pool_for
from ._processes import TimedOutError
from ._sending import REFUSAL

# Failures in a row, beyond the calls under way, after which the simulator is put to the test.
_STREAK, _LONGEST_STREAK = 8, 64
_CONTROL_TRIES = 5
# A cost that has never worked is given up after this many samples; sooner if they take processes.
_HOPELESS, _HOPELESS_AND_SLOW = 64, 16
_LEAST_HOPELESS = 4  # or after a whole batch of this many, so that none is stored as a failure


class SimulatorDownError(RuntimeError):
    """A black box fails even on a sample on which it has worked, so the run has stopped.

    Attributes:
        run: the run so far. Save it with `save`, and give that path as `checkpoint` to go on.

    Example:
        ```python
        try:
            mj.estimate(mj.blackbox(lambda x: 3 - x[0]), 2, key=key, max_evaluations=100)
        except mj.SimulatorDownError as error:
            mj.save("run.npz", error.run)
        ```
    """

    run: Any = None


class MoreMarginsError(CostError):
    """A program gave margins that its earlier runs lacked, so those were failed runs."""


class Finished(NamedTuple):
    """The margins of some rows of a batch. With an `error`, it is one row and a single NaN."""

    rows: np.ndarray
    margins: np.ndarray
    error: str | None = None


class _Call(NamedTuple):
    rows: np.ndarray
    tries: int = 0  # those that count against its sample
    repeated: bool = False
    alone: bool = False


def rows_of(values: Any, index: Any) -> Any:
    """Part of a batch, copied so that a simulator may write to it."""
    return jax.tree.map(lambda leaf: leaf[index].copy(), values)


class Workers:
    """Runs a black box for one estimate.

    Attributes:
        num_retries: the samples in all calls but each one's first.
        layout: the names of the margins, once a call has given any.
    """

    def __init__(self, box: BlackBox) -> None:
        self.box, self.num_retries = box, 0
        self.sound: Any = None  # a batch of one sample that worked
        self.num_failed_first = 0  # the samples that raised before any worked
        self.layout: Layout = ()
        self._fullest: Layout = ()  # of a program, also if its margins have no names
        self._pool: Pool | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._pool:
            self._pool.close(abruptly=kind is not None)

    @property
    def pool(self) -> Pool:
        self._pool = self._pool or pool_for(self.box)
        return self._pool

    def evaluate(self, values: Any, rows: np.ndarray) -> Generator[Finished]:
        """The margins of these rows of a batch, as they come in."""
        size = (
            min(self.box.chunk_size, -(-len(rows) // self.pool.workers)) if self.box.batched else 1
        )
        calls = [_Call(rows[start : start + size]) for start in range(0, len(rows), max(size, 1))]
        return _Round(self, values, calls).run()

    def outcome(self, future: Future, size: int) -> np.ndarray | BaseException:
        """A copy of a call's margins, since a simulator may fill the same array again."""
        try:
            value = future.result()
        except BaseException as error:
            return error
        try:
            return self._read(value, size)
        except ProgramError as error:
            return error
        except Exception as error:
            return _Unusable(error)

    def _read(self, value: Any, size: int) -> np.ndarray:
        margins, layout = host_margins(value if self.box.batched else [value], size)
        if isinstance(self.box.function, Program):
            own, before = layout or (("", margins.shape[1:]),), self._fullest
            if missing := lacking(own, before):
                raise ProgramError(f"The output lacks {missing}.")
            self._fullest = own
            if missing := lacking(before, own):
                self.layout = layout
                raise MoreMarginsError(f"All of the program's first runs lacked {missing}.")
        self.layout = same_names(self.layout, layout)
        return margins

    def require_up(self) -> None:
        outcome = None
        for _ in range(_CONTROL_TRIES):
            self.num_retries += 1
            argument = rows_of(self.sound, slice(1) if self.box.batched else 0)
            outcome = self.outcome(self.pool.submit(argument), 1)
            _raise_if_fatal(outcome)
            if _worked(outcome):
                return
            if isinstance(outcome, TimedOutError):
                break
        raise down(_text(outcome) if isinstance(outcome, BaseException) else "a cost of NaN")


def down(reason: str) -> SimulatorDownError:
    return SimulatorDownError(
        f"The simulator now fails even on a sample on which it worked, with {reason}. The run has "
        "stopped, and the samples that failed since then are not counted."
    )


class _Unusable(Exception):
    """Holds the error in what a call returned, which no retry would mend."""


def _raise_if_fatal(outcome: Any) -> None:
    if isinstance(outcome, _Unusable):
        raise outcome.args[0]
    if isinstance(outcome, SetupError) or getattr(outcome, "name", None) == REFUSAL:
        raise outcome
    if isinstance(outcome, BaseException) and not isinstance(outcome, Exception | SystemExit):
        raise outcome


def _worked(outcome: object) -> bool:
    return isinstance(outcome, np.ndarray) and not np.isnan(outcome).all()


def _text(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


class _Round:
    """The calls of one batch."""

    def __init__(self, workers: Workers, values: Any, calls: list[_Call]) -> None:
        self._workers, self._values, self._pool = workers, values, workers.pool
        self._waiting, self._running, self._done = deque(calls), {}, queue.SimpleQueue()
        # Failures and last tries that await a sign of life, each with the calls made before it.
        self._unsettled: list[tuple[int, Finished | _Call]] = []
        self._made, self._streak, self._hopeless = 0, _STREAK, _HOPELESS

    def run(self) -> Generator[Finished]:
        try:
            while self._waiting or self._running or self._unsettled:
                while self._may_submit():
                    self._submit(self._waiting.popleft())
                yield from self._take(*self._next()) if self._running else self._settle()
        finally:
            for _, future in self._running.values():
                future.cancel()

    def _may_submit(self) -> bool:
        known = self._workers.sound is not None
        limit = self._streak + self._pool.capacity if known else self._hopeless
        if not self._waiting or len(self._unsettled) >= limit:
            return False
        if not self._running:
            return True
        oldest, _ = next(iter(self._running.values()))
        return len(self._running) < self._pool.capacity and not (
            oldest.alone or self._waiting[0].alone
        )

    def _submit(self, call: _Call) -> None:
        workers, number = self._workers, self._made
        future = self._pool.submit(
            rows_of(self._values, call.rows if workers.box.batched else call.rows[0])
        )
        self._running[number], self._made = (call, future), number + 1
        workers.num_retries += len(call.rows) * call.repeated
        future.add_done_callback(
            lambda future: self._done.put((number, workers.outcome(future, len(call.rows))))
        )

    def _next(self) -> tuple[int, np.ndarray | BaseException]:
        while True:
            with contextlib.suppress(queue.Empty):  # waking now and then lets Ctrl-C in everywhere
                return self._done.get(timeout=0.2)

    def _take(self, number: int, outcome: np.ndarray | BaseException) -> Iterator[Finished]:
        call, _ = self._running.pop(number)
        _raise_if_fatal(outcome)
        if isinstance(outcome, BaseException):
            self._failed(call, outcome)
        elif _worked(outcome):
            row = call.rows[np.argmin(np.isnan(outcome).all(axis=1))]
            self._workers.sound = rows_of(self._values, slice(row, row + 1))
            yield Finished(call.rows, outcome)
            yield from self._release(number)
        elif self._workers.sound is None:
            yield Finished(call.rows, outcome)
        else:
            self._unsettled.append((self._made, Finished(call.rows, outcome)))

    def _failed(self, call: _Call, error: BaseException) -> None:
        rows, retries, timed_out = (
            call.rows,
            self._workers.box.retries,
            isinstance(error, TimedOutError),
        )
        died = isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"
        if died or timed_out:
            self._hopeless = _HOPELESS_AND_SLOW
        again = call._replace(repeated=True, alone=died and self._pool.shares_faults)
        if again.alone and not call.alone:  # a dead worker fails the calls of others too
            self._waiting.appendleft(again)
        elif len(rows) > 1:  # split it, to find the samples at fault
            parts = np.array_split(rows, len(rows) if timed_out else 2)
            self._waiting.extendleft(again._replace(rows=part) for part in reversed(parts))
        elif timed_out or call.tries >= retries:
            failed = Finished(rows, np.full((1, 1), np.nan), _text(error))
            self._unsettled.append((self._made, failed))
        elif call.tries == retries - 1 and self._workers.sound is not None:
            self._unsettled.append((self._made, again._replace(tries=retries)))
        else:
            self._waiting.appendleft(again._replace(tries=call.tries + 1))

    def _release(self, number: int) -> Iterator[Finished]:
        """Call `number` worked, so what failed before it was made had the simulator's service."""
        while self._unsettled and self._unsettled[0][0] <= number:
            _, item = self._unsettled.pop(0)
            if isinstance(item, _Call):
                self._waiting.appendleft(item)
            else:
                yield item

    def _settle(self) -> Iterator[Finished]:
        """No call is under way, and none has worked since some failed."""
        items = [item for _, item in self._unsettled]
        if self._workers.sound is None:
            count = self._workers.num_failed_first = self._workers.num_failed_first + len(items)
            whole = max(len(jax.tree.leaves(self._values)[0]), _LEAST_HOPELESS)
            if count >= min(whole, _HOPELESS_AND_SLOW) and isinstance(first := items[0], Finished):
                raise CostError(
                    f"The cost raised on all of its first {count} samples, with "
                    f"{first.error}. Check that it takes one sample (or set batched=True), and "
                    "that what it needs is running."
                )
        elif sum(len(item.rows) for item in items) >= _STREAK or any(
            isinstance(item, _Call) or item.error for item in items
        ):
            self._workers.require_up()
            self._streak = min(2 * self._streak, _LONGEST_STREAK)
        yield from self._release(self._made)
