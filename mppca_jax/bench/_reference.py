"""Failures found by plain Monte Carlo, made resumably and cached."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from .._files import atomic_write
from ..problems import Problem

_CHUNK = 16_384
_SAVE_SECONDS = 5
_SEED = 7_654_321  # apart from the trials' seeds


def reference_failures(problem: Problem, cache: Path, count: int) -> tuple[np.ndarray, int]:
    """The first `count` failures of a fixed stream of samples, and how many samples are cached."""
    name = "_".join(map(str, (type(problem).__name__, *vars(problem).values())))
    path = cache / "references" / f"{name.lower()}.npz"
    failures, chunks = np.empty((0, problem.dim), np.float32), 0
    if path.exists():
        with np.load(path) as saved:
            failures, chunks = saved["failures"], int(saved["chunks"])

    @jax.jit
    def simulate(chunk: int) -> tuple[jax.Array, jax.Array]:
        key = jax.random.fold_in(jax.random.key(_SEED), chunk)
        x = jax.random.normal(key, (_CHUNK, problem.dim), jnp.float32)
        return x, ~jnp.all(problem.batch(x).reshape(_CHUNK, -1) > 0, axis=1)

    done, saved_at = len(failures) >= count, time.monotonic()
    with tqdm(total=count, initial=len(failures), desc=path.stem, disable=done, leave=False) as bar:
        while len(failures) < count:
            x, failed = map(np.asarray, simulate(chunks))
            failures, chunks = np.concatenate([failures, x[failed]]), chunks + 1
            if len(failures) >= count or time.monotonic() - saved_at > _SAVE_SECONDS:
                with atomic_write(path) as file:
                    np.savez(file, failures=failures, chunks=chunks)
                saved_at = time.monotonic()
            bar.update(int(failed.sum()))
    return failures[:count], chunks * _CHUNK
