"""Resume from a checkpoint, but only one made with the same settings."""

import dataclasses
import functools
import hashlib
import inspect
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..evaluation import BlackBox
from ._run import Ledger, Run
from ._stepper import Stepper
from ._steps import Job
from ._storage import load


def resume(path: str | os.PathLike, job: Job, cost: Any) -> Run:
    """The run saved at `path`, or a new one if there is no such file."""
    description = describe((cost.function if isinstance(cost, BlackBox) else cost, job.inputs))
    if not Path(path).exists():
        return Run._of(Stepper(job), Ledger(cost_description=description))
    run = load(path, inputs=job.inputs)
    if not isinstance(run, Run):
        raise ValueError(
            f"{path} holds a {type(run).__name__}, not a checkpoint. Choose another path."
        )
    saved = run._stepper.job
    same = {
        "method": eqx.tree_equal(saved.method, job.method),
        "key": np.array_equal(jax.random.key_data(saved.key), jax.random.key_data(job.key)),
        "max_evaluations or target_cov": (saved.plan.max_batches, saved.plan.target_cov)
        == (job.limit // saved.plan.batch_size, job.plan.target_cov),
        "warm_start": describe(saved.warm_start) == describe(job.warm_start),
        "cost or inputs": (run._ledger.cost_description, saved.plan.dim)
        == (description, job.plan.dim),
    }
    for setting in (name for name, matches in same.items() if not matches):
        raise ValueError(
            f"The checkpoint {path} was made with another {setting}. Restore the settings to "
            "resume it, or choose another path to start afresh."
        )
    return run


def describe(value: Any) -> str:
    """A digest of the names and numbers that define a cost.

    It leaves out a function's code, so that a simulator that crashed can be mended and resumed.
    """
    return hashlib.sha256(repr(_parts(value, 2)).encode()).hexdigest()


def _parts(value: Any, depth: int) -> Any:
    if isinstance(value, bool | int | float | str | None):
        return value
    if eqx.is_array(value) and not jnp.issubdtype(value.dtype, jax.dtypes.extended):
        # Six digits, since tables made by other library versions differ in their last bits.
        return [f"{number:.6g}" for number in np.asarray(value).ravel()[:: value.size // 5000 + 1]]
    if isinstance(value, tuple):
        return [_parts(item, depth) for item in value]
    if isinstance(value, functools.partial):
        return _parts((value.func, value.args, tuple(sorted(value.keywords.items()))), depth)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value).__name__, _parts(fields, depth)
    if not inspect.isfunction(value := inspect.unwrap(value) if callable(value) else value):
        return type(value).__name__
    if depth == 0:
        return value.__qualname__
    # Lists and dicts that it refers to, and global integers, are more often counters than settings.
    used = inspect.getclosurevars(value)
    shared = [item for item in used.globals.values() if isinstance(item, float)]
    numbers = sorted({item for item in value.__code__.co_consts if isinstance(item, float)})
    captured = [item for _, item in sorted(used.nonlocals.items())]
    return value.__qualname__, _parts(
        (*numbers, *sorted(shared), *captured, value.__defaults__), depth - 1
    )
