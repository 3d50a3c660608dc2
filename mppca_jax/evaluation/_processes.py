"""Copy, test and kill process pools, of the standard library or of loky.

Neither kind shows its settings or its processes, so this file alone reads their private names.
"""

import contextlib
import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from ._margins import CostError


def is_pool(executor: Any) -> bool:
    return isinstance(executor, ProcessPoolExecutor) or _is_loky(executor)


def _is_loky(executor: Any) -> bool:
    return "loky" in type(executor).__module__.split(".")  # joblib has a copy of its own


def like(model: Any, workers: int) -> Any:
    """A new pool with the settings of `model`. It is loky's unless that is the standard kind."""
    if not isinstance(model, ProcessPoolExecutor):
        return _loky_like(model, workers)
    names = ("mp_context", "initializer", "initargs", "max_tasks_per_child")
    return ProcessPoolExecutor(workers, **{name: getattr(model, f"_{name}") for name in names})


def _loky_like(model: Any, workers: int) -> Any:
    import loky

    names = ("initializer", "initargs", *(("timeout", "env") if _is_loky(model) else ()))
    settings = {name: getattr(model, f"_{name}") for name in names if hasattr(model, f"_{name}")}
    return loky.ProcessPoolExecutor(workers, **settings)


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


def kill(pool: Any) -> None:
    """End a pool's workers and every process that they started."""
    for pid in list(pool._processes or ()):
        kill_tree(pid)
    pool.shutdown(wait=False)


def kill_tree(pid: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                process.kill()
