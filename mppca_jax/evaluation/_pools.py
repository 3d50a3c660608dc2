"""Where a black box's calls run: in this thread, on the user's executor, or under a time limit."""

import contextlib
import queue
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

from .. import _machine
from . import _processes
from ._blackbox import BlackBox
from ._processes import TimedOutError
from ._sending import Sent


class Pool:
    """Runs each call at once, in this thread.

    Attributes:
        capacity: the most calls to hand over at a time.
        shares_faults: whether a worker that dies can fail the calls of others.
    """

    workers, capacity, shares_faults = 1, 1, False

    def __init__(self, box: BlackBox) -> None:
        self._box = box

    def submit(self, argument: Any) -> Future:
        future = Future()
        try:
            future.set_result(self._box.function(argument))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future

    def close(self, abruptly: bool) -> None:
        """Shut down what the run made itself."""


def pool_for(box: BlackBox) -> Pool:
    if box.timeout is not None:
        return _Timed(box)
    return Pool(box) if box.executor is None else _Shared(box)


@contextlib.contextmanager
def _closed_on_error(pool: Pool) -> Iterator[None]:
    try:
        yield
    except BaseException:
        pool.close(abruptly=True)
        raise


def _is_dask(executor: Any) -> bool:
    return type(executor).__module__.startswith("distributed.")


def _release(executor: Any, wait: bool = True) -> None:
    if _is_dask(executor) and hasattr(executor, "close"):
        executor.close()  # a client's `shutdown` would stop its cluster
    else:
        executor.shutdown(wait=wait)


class _Shared(Pool):
    """The user's executor, replaced when it breaks."""

    def __init__(self, box: BlackBox) -> None:
        super().__init__(box)
        self._is_own = callable(box.executor)
        self._executor = executor = box.executor() if self._is_own else box.executor
        known = getattr(executor, "_max_workers", None)
        self.workers = known or _machine.count_cores()
        if _is_dask(executor):
            self.workers = sum(getattr(executor, "_client", executor).nthreads().values()) or 1
        # A cluster hides its latency behind a queue, and may grow by its length.
        self.capacity = known or max(4 * self.workers, 64)
        self.shares_faults = self.capacity > 1
        if _processes.is_pool(executor):
            self._take(_processes.able_to_run(box.function, executor, self.workers))
        self._has_factory = callable(box.executor) and self._executor is executor
        self._function = box.function
        if not isinstance(executor, ThreadPoolExecutor):
            self._function = Sent(box.function, _processes.initializer_of(executor)[0])
            with _closed_on_error(self):
                self._function.load_in(self._executor)

    def _take(self, executor: Any) -> None:
        if executor is not self._executor:
            self.close(abruptly=True)
            self._executor, self._is_own = executor, True

    def submit(self, argument: Any) -> Future:
        # Dask would take a retry, or an equal input, for the call that it has already made.
        options = {"pure": False} if _is_dask(self._executor) else {}
        try:
            return self._executor.submit(self._function, argument, **options)
        except BrokenExecutor as error:
            if self._has_factory:
                self._take(self._box.executor())
            elif _processes.is_pool(self._executor):
                self._take(_processes.like(self._executor, self.workers))
            else:
                raise RuntimeError(
                    "The executor broke and cannot be replaced. Pass a function that makes one as "
                    "executor=, and a checkpoint= to keep the finished simulations."
                ) from error
        return self._executor.submit(self._function, argument, **options)

    def close(self, abruptly: bool) -> None:
        if not self._is_own:
            return
        if abruptly and _processes.is_pool(self._executor):
            _processes.kill(self._executor)
        else:
            _release(self._executor, wait=not abruptly)


class _Timed(Pool):
    """A process and a watching thread for each worker, so that ending one call spares the rest."""

    def __init__(self, box: BlackBox) -> None:
        super().__init__(box)
        model: Any = box.executor() if callable(box.executor) else box.executor
        self._model = model
        if callable(box.executor):
            _release(model)
        if not (isinstance(model, ThreadPoolExecutor | None) or _processes.is_pool(model)):
            raise ValueError(
                f"timeout cannot end a call on a {type(model).__name__}. Use a thread or process "
                "pool, or set the limit inside the function, as subprocess.run(timeout=) does."
            )
        self.workers = self.capacity = getattr(model, "_max_workers", 1)
        self._threads, self._idle = ThreadPoolExecutor(self.workers), queue.SimpleQueue()
        self._started, self._lock, self._closed = {}, threading.Lock(), False
        self._initializer = _processes.initializer_of(model)
        self._function = Sent(box.function, self._initializer[0])
        with _closed_on_error(self):
            self._idle.put(self._start())

    def _start(self) -> Any:
        """A process that has loaded the function, so that no call is timed for that."""
        mark = _processes.new_mark()
        pool = _processes.like(self._model, 1, _processes.marked(mark, *self._initializer), mark)
        pool = _processes.able_to_run(self._box.function, pool, 1)
        with self._lock:
            self._model, self._started[pool] = pool, mark
            if self._closed:
                _processes.kill(pool)
        self._function.load_in(pool, always=True)
        return pool

    def _call(self, argument: Any) -> Any:
        try:
            pool = self._idle.get_nowait()
        except queue.Empty:
            pool = self._start()
        future = pool.submit(self._function, argument)
        finished = wait([future], self._box.timeout).done
        if finished and not isinstance(future.exception(), BrokenExecutor):
            self._idle.put(pool)
        else:
            with self._lock:
                _processes.kill(pool, self._started.pop(pool))
        if not finished:
            raise TimedOutError(f"the call timed out after {self._box.timeout:g} s")
        return future.result()

    def submit(self, argument: Any) -> Future:
        return self._threads.submit(self._call, argument)

    def close(self, abruptly: bool) -> None:
        with self._lock:
            self._closed = True
            for pool, mark in self._started.items():
                _processes.kill(pool, mark) if abruptly else pool.shutdown()
        self._threads.shutdown(wait=not abruptly)
