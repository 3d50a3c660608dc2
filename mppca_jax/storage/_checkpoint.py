"""Resume from a checkpoint, but only one made with the same settings and the same cost."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._files import remove_partial_writes
from ..driver import CallLog, Job, Run, Stepper, run_of, stepper_of
from ..evaluation import Finished, down
from ..inputs import Inputs, exact_values, functions_of, with_functions, with_unique_factors
from ..methods import CrossEntropy
from ..tracing import digest_of
from ._files import load, save
from ._journal import Journal, journal_of
from ._model import Model, refusal, require_same
from ._version_7 import describe

# A cost that has changed is run this often, to see whether it is only noisy.
_REPEATS, _NOISE_FACTOR = 3, 10


class Checkpoint:
    """A file that is written once for each batch, and a journal of the calls since.

    Args:
        cost: as the user gave it.
        trusted: the user vouches that the model is the stored run's.
    """

    def __init__(
        self, path: Path, journal: Journal, cost: Any, model: Model, trusted: bool
    ) -> None:
        self.path, self._journal, self._cost, self._model = path, journal, cost, model
        self._trusted, self._has_noted = trusted, False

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
            # It has gone on to sampling, or an earlier release began it so.
            job = job.remade(CrossEntropy())
        same = {
            "method": eqx.tree_equal(saved.method, job.method),
            "key": np.array_equal(jax.random.key_data(saved.key), jax.random.key_data(job.key)),
            "max_evaluations or target_cov": _has_the_limits(saved, job),
            "gradient": saved.told_gradients == job.told_gradients,
            "coarse model": (saved.surveyed is None) == (job.surveyed is None),
            "warm_start": digest_of(jax.tree.leaves(saved.warm_start))
            == digest_of(jax.tree.leaves(job.warm_start)),
            "cost or inputs": _agree(saved.inputs, job.inputs),
        }
        for setting in (name for name, matches in same.items() if not matches):
            raise ValueError(
                f"The checkpoint {self.path} was made with another {setting}. Restore the settings "
                "to resume it, or choose another path to start afresh."
            )
        if stepper.pending is not None:
            x = np.asarray(stepper.samples())
            for finished, num_retries in self._journal.read(_name_of(x)):
                if int(finished.rows[0]) in log.finished:
                    continue
                log.num_retries = num_retries
                if stepper.wants_gradients:
                    log.finished.update(zip(finished.rows.tolist(), finished.margins, strict=True))
                else:
                    log.add(x, *finished)
        if not (stepper.num_evaluations or log.checks):
            self._journal.clear()
            return None  # until a call has worked there is nothing to keep, and all may be mended
        if self._trusted:
            log.model = {}
        elif log.model:
            require_same(self.path, self._model, log.model)
        else:
            self._require_same_description(log, saved.inputs)
        return stepper

    def _require_same_description(self, log: CallLog, inputs: Inputs) -> None:
        """For an older file. A run that stopped without a checkpoint has only samples to go by."""
        description, _, files = log.cost_description.partition(" ")
        if not (description or log.checks):
            raise refusal(self.path, "its costs were told, and it does not know their model")
        if description and description != describe((self._cost, inputs)):
            raise refusal(self.path, "the cost's name or its numbers have changed")
        stored = json.loads(files or "{}")
        require_same(self.path, self._model, {name: [digest] for name, digest in stored.items()})

    def require_same_costs(
        self, stepper: Stepper, evaluate: Callable[[np.ndarray], tuple[np.ndarray, str | None]]
    ) -> None:
        """Run a few stored samples again. `evaluate` gives their margins, and any error."""
        checks = {x.tobytes(): (x, margins) for x, margins in stepper.log.checks}
        if self._trusted or not checks:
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
        raise refusal(self.path, "stored samples now give other costs")

    def save(self, stepper: Stepper, ended: bool = False) -> None:
        stepper.log.model = self._model.record(stepper.log.model, ended)
        save(self.path, run_of(stepper))
        self._journal.clear()

    def note(self, stepper: Stepper, x: np.ndarray, finished: Finished, num_retries: int) -> None:
        """Keep a call, before the log has it. The first shows which files are the cost's logs."""
        log = stepper.log
        if not self._has_noted and self._model.record(log.model) != log.model:
            self.save(stepper)
        self._has_noted = True
        self._journal.append(_name_of(x), finished, num_retries)


@contextlib.contextmanager
def open_checkpoint(path: Path, cost: Any, model: Model, trusted: bool) -> Iterator[Checkpoint]:
    with journal_of(path) as journal:
        yield Checkpoint(path, journal, cost, model, trusted)


def stored_dim(path: Path) -> int | None:
    with contextlib.suppress(OSError, ValueError):  # resuming it will say what is wrong
        return stepper_of(run).job.plan.dim if isinstance(run := load(path), Run) else None


def _has_the_limits(saved: Job, job: Job) -> bool:
    batches = (job.limit - saved.earlier) // saved.plan.batch_size
    same_budget = saved.plan.max_batches == batches or saved.limit == job.limit
    return same_budget and saved.plan.target_cov == job.plan.target_cov


def _name_of(batch: np.ndarray) -> str:
    return hashlib.sha256(batch[0].tobytes() + batch[-1].tobytes()).hexdigest()[:12]


def _agree(saved: Inputs, given: Inputs) -> bool:
    """Whether the tables and constants are the same, up to the last bits of a library's version."""
    if saved.variables != given.variables:
        return False
    bare = [with_functions(inputs, [0] * len(functions_of(inputs))) for inputs in (saved, given)]
    bare = [(inputs.transform, inputs.cholesky) for inputs in map(with_unique_factors, bare)]
    tolerance, allowed = 1e-7, 0.0
    if any(isinstance(leaf, jax.Array) and leaf.dtype.kind == "i" for leaf in _tables(saved)):
        # Version 1 kept other tables, in the run's float type, so only their values compare.
        x = np.random.default_rng(0).standard_normal((64, saved.dim))
        bare, tolerance, allowed = [exact_values(inputs, x) for inputs in (saved, given)], 1e-3, 0.1
    (old, shape), (new, other_shape) = map(jax.tree.flatten, bare)
    return shape == other_shape and all(
        _close(np.asarray(a), np.asarray(b), tolerance, allowed)
        for a, b in zip(old, new, strict=True)
    )


def _tables(inputs: Inputs) -> list[Any]:
    return [columns for _, columns in getattr(inputs.transform, "blocks", ())]


def _close(old: np.ndarray, new: np.ndarray, tolerance: float, allowed: float) -> bool:
    if old.shape != new.shape:
        return False
    if old.dtype.kind != "f" or new.dtype.kind != "f" or old.ndim == 0:
        return np.mean(old != new) <= allowed
    with np.errstate(invalid="ignore"):
        spread = np.abs(old - np.median(old, axis=0 if allowed else -1, keepdims=True))
        far = np.abs(old - new) > tolerance * spread + (1e-6 if allowed else 1e-13) * np.abs(old)
    return not far.size or bool(np.mean(far) <= allowed)
