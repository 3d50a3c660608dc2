"""Copy, test and kill process pools, of the standard library or of loky.

Neither kind shows its settings or its processes, so this file alone reads their private names.
"""

import contextlib
import os
import pickle
import secrets
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from ._margins import CostError

_MARK = "MPPCA_JAX_CALL_"


class TimedOutError(Exception):
    """A call passed its `timeout`."""


def is_pool(executor: Any) -> bool:
    return isinstance(executor, ProcessPoolExecutor) or _is_loky(executor)


def _is_loky(executor: Any) -> bool:
    return "loky" in type(executor).__module__.split(".")  # joblib has a copy of its own


def initializer_of(executor: Any) -> tuple[Any, tuple]:
    """What each of its workers runs first, or None; and the arguments."""
    if hasattr(executor, "_create_worker_context"):  # a thread pool since Python 3.14
        context = executor._create_worker_context()
        return context.initializer, context.initargs
    return getattr(executor, "_initializer", None), getattr(executor, "_initargs", ())


def like(
    model: Any, workers: int, start: tuple[Any, tuple] | None = None, mark: str | None = None
) -> Any:
    """A new pool with the settings of `model`. It is loky's unless that is the standard kind.

    Args:
        start: an initializer and its arguments, in place of the model's.
        mark: a variable for the environment with which loky's workers start.
    """
    if not isinstance(model, ProcessPoolExecutor):
        return _loky_like(model, workers, start, mark)
    context, most = (getattr(model, name) for name in ("_mp_context", "_max_tasks_per_child"))
    start = start or initializer_of(model)
    return ProcessPoolExecutor(workers, context, *start, max_tasks_per_child=most)


def _loky_like(
    model: Any, workers: int, start: tuple[Any, tuple] | None = None, mark: str | None = None
) -> Any:
    import loky

    initializer, arguments = start or initializer_of(model)
    timeout, own = (model._timeout, model._env) if _is_loky(model) else (None, None)
    # With the model's mark, the new pool would be killed along with the model.
    environment = {name: value for name, value in (own or {}).items() if _MARK not in name}
    environment |= {mark: "1"} if mark else {}
    return loky.ProcessPoolExecutor(
        workers, timeout=timeout, initializer=initializer, initargs=arguments, env=environment
    )


def able_to_run(function: Callable[..., Any], pool: Any, workers: int) -> Any:
    """`pool` once a worker has loaded `function`, or else a pool that sends it by value."""
    if isinstance(pool, ProcessPoolExecutor):
        with contextlib.suppress(Exception):
            # Loaded by a task, a function that cannot be imported raises and breaks no pool.
            pool.submit(pickle.loads, pickle.dumps(function)).result()
            return pool
        pool = _loky_like(pool, workers)
    try:
        pool.submit(callable, function).result()
    except Exception as error:
        kill(pool)
        cause = str(error.__cause__ or error).strip("\"' \n").splitlines()[-1]
        raise CostError(
            f"The cost cannot be sent to a worker process: {cause}. Define it in a module that the "
            "workers can import, and open files, locks and connections inside it."
        ) from error
    return pool


def new_mark() -> str:
    """The name of an environment variable, which a process hands down to all that it starts."""
    return _MARK + secrets.token_hex(8).upper()


def marked(mark: str, initializer: Any, arguments: tuple) -> tuple[Any, tuple]:
    """An initializer that sets the mark and then runs the user's. It imports nothing of ours."""
    code = "import os; os.environ[mark] = '1'; initializer and initializer(*arguments)"
    return exec, (code, {"mark": mark, "initializer": initializer, "arguments": arguments})


def kill(pool: Any, mark: str | None = None) -> None:
    """End a pool's workers and every process that they started."""
    for pid in list(pool._processes or ()):
        kill_tree(pid, mark)
    pool.shutdown(wait=False)


def kill_tree(pid: int, mark: str | None = None) -> None:
    """With its descendants. One whose parent has exited is known only by the `mark`."""
    import psutil

    doomed = []
    with contextlib.suppress(psutil.Error):
        doomed = [parent := psutil.Process(pid), *parent.children(recursive=True)]
    born = psutil.Process().create_time()
    for process in psutil.process_iter() if mark else ():
        with contextlib.suppress(psutil.Error, OSError):
            if (
                process.pid != os.getpid()
                and process.create_time() >= born
                and mark in process.environ()
            ):
                doomed += process, *process.children(recursive=True)
    for process in doomed:
        with contextlib.suppress(psutil.Error):
            process.kill()
