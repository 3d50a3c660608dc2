"""Resume from a checkpoint, but only one made with the same settings and the same cost."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._files import remove_partial_writes
from ..driver import Job, Run, Stepper, run_of, stepper_of
from ..evaluation import Finished, Program, down
from ..inputs import Inputs, exact_values, functions_of, with_functions, with_unique_factors
from ..methods import CrossEntropy
from ._description import describe
from ._files import load, save
from ._journal import Journal, journal_of

# A cost that has changed is run this often, to see whether it is only noisy.
_REPEATS, _NOISE_FACTOR = 3, 10


class Checkpoint:
    """A file that is written once for each batch, and a journal of the calls since."""

    def __init__(self, path: Path, journal: Journal, cost: Any) -> None:
        self.path, self._journal, self._cost = path, journal, cost

    @property
    def _files(self) -> Mapping[str, str]:
        """The digests of an external program's files. They follow the cost's own description."""
        is_program = isinstance(self._cost, Program)
        return self._cost.setting.model.digests(but=self.path) if is_program else {}

    def resume(self, job: Job) -> Stepper | None:
        """The run saved here, with the calls of the journal; or None if there is none."""
        remove_partial_writes(self.path)
        if not self.path.exists():
            self._journal.clear()
            return None
        run = load(self.path, inputs=job.inputs)
        if not isinstance(run, Run):
            raise ValueError(
                f"{self.path} holds a {type(run).__name__}, not a checkpoint. Choose another path."
            )
        stepper = stepper_of(run)
        saved, log = stepper.job, stepper.log
        if job.by_default and isinstance(saved.method, CrossEntropy):
            # It has gone on to sampling, or it began before format version 3.
            job = job.remade(CrossEntropy())
        # A run that stopped without a checkpoint has only its stored samples to go by.
        description, _, files = log.cost_description.partition(" ")
        described = description == describe((self._cost, saved.inputs))
        described |= not log.cost_description and bool(log.checks)
        same = {
            "method": eqx.tree_equal(saved.method, job.method),
            "key": np.array_equal(jax.random.key_data(saved.key), jax.random.key_data(job.key)),
            "max_evaluations or target_cov": (saved.plan.max_batches, saved.plan.target_cov)
            == (job.limit // saved.plan.batch_size, job.plan.target_cov),
            "warm_start": describe(saved.warm_start) == describe(job.warm_start),
            "cost or inputs": described and _agree(saved.inputs, job.inputs),
        }
        for setting in (name for name, matches in same.items() if not matches):
            raise self._refusal(setting)
        if stepper.pending is not None:
            x = np.asarray(stepper.samples())
            for finished, num_retries in self._journal.read(_name_of(x)):
                if int(finished.rows[0]) not in log.finished:
                    log.add(x, *finished)
                    log.num_retries = num_retries
        # Until a run has worked there is nothing to mix up, and the files may be mended.
        now = self._files
        for name, digest in json.loads(files).items() if files and log.checks else ():
            if now.get(name) != digest:
                raise self._refusal(f"model: {name} has changed")
        return stepper

    def require_same_costs(
        self, stepper: Stepper, evaluate: Callable[[np.ndarray], tuple[np.ndarray, str | None]]
    ) -> None:
        """Run a few stored samples again. `evaluate` gives their margins, and any error."""
        checks = {x.tobytes(): (x, margins) for x, margins in stepper.log.checks}
        if not checks:
            return
        x, stored = map(np.array, zip(*checks.values(), strict=True))
        finite = np.where(np.isfinite(stored), stored, 0)
        tolerance, seen = 1e-4 * np.ptp(finite, axis=0) + 1e-6 * np.abs(finite), []
        for _ in range(_REPEATS):
            margins, error = evaluate(x)
            if np.isnan(margins).all():
                raise down(error or "a cost of NaN")
            if margins.shape != stored.shape:
                break
            seen.append(margins)
            with np.errstate(invalid="ignore"):
                noise = np.nan_to_num(np.ptp(seen, axis=0), posinf=np.inf).max(axis=0)
                if not np.any(np.abs(margins - stored) > tolerance + _NOISE_FACTOR * noise):
                    return
        raise self._refusal("cost or inputs: stored samples now give other costs")

    def _refusal(self, setting: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} was made with another {setting}. Restore the settings to "
            "resume it, or choose another path to start afresh."
        )

    def save(self, stepper: Stepper) -> None:
        description = stepper.log.cost_description.partition(" ")[0]
        if description and (files := self._files):
            stepper.log.cost_description = f"{description} {json.dumps(files)}"
        save(self.path, run_of(stepper))
        self._journal.clear()

    def note(self, x: np.ndarray, finished: Finished, num_retries: int) -> None:
        self._journal.append(_name_of(x), finished, num_retries)


@contextlib.contextmanager
def open_checkpoint(path: str | os.PathLike, cost: Any) -> Iterator[Checkpoint]:
    target = Path(os.path.realpath(path))
    with journal_of(target) as journal:
        yield Checkpoint(target, journal, cost)


def _name_of(batch: np.ndarray) -> str:
    return hashlib.sha256(batch[0].tobytes() + batch[-1].tobytes()).hexdigest()[:12]


def _agree(saved: Inputs, given: Inputs) -> bool:
    """Whether the tables and constants are the same, up to the last bits of a library's version."""
    if saved.variables != given.variables:
        return False
    bare = [with_functions(inputs, [0] * len(functions_of(inputs))) for inputs in (saved, given)]
    bare, tolerance, allowed = list(map(with_unique_factors, bare)), 1e-7, 0.0
    if any(isinstance(leaf, jax.Array) and leaf.dtype.kind == "i" for leaf in _tables(bare[0])):
        # Version 1 kept other tables, in the run's float type, so only their values compare.
        x = np.random.default_rng(0).standard_normal((64, saved.dim))
        bare, tolerance, allowed = [exact_values(inputs, x) for inputs in (saved, given)], 1e-3, 0.1
    (old, shape), (new, other_shape) = map(jax.tree.flatten, bare)
    return shape == other_shape and all(
        _close(np.asarray(a), np.asarray(b), tolerance, allowed)
        for a, b in zip(old, new, strict=True)
    )


def _tables(inputs: Inputs) -> list[Any]:
    return jax.tree.leaves(getattr(inputs.transform, "blocks", ()))


def _close(old: np.ndarray, new: np.ndarray, tolerance: float, allowed: float) -> bool:
    if old.shape != new.shape:
        return False
    if old.dtype.kind != "f" or new.dtype.kind != "f" or old.ndim == 0:
        return np.mean(old != new) <= allowed
    with np.errstate(invalid="ignore"):
        spread = np.abs(old - np.median(old, axis=0 if allowed else -1, keepdims=True))
        far = np.abs(old - new) > tolerance * spread + (1e-6 if allowed else 1e-13) * np.abs(old)
    return not far.size or bool(np.mean(far) <= allowed)
