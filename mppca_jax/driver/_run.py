"""Ask and tell: a run that waits for its costs."""

import dataclasses
import hashlib
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._result import Result
from ..evaluation._margins import host_margins
from ..inputs import Inputs
from ..inputs._inputs import as_inputs
from ..methods import Method
from ..proposals import GMM, MPPCA
from . import _steps
from ._progress import snapshot

_start, _finish = eqx.filter_jit(_steps.start), eqx.filter_jit(_steps.finish)


@eqx.filter_jit
def _propose(job: _steps.Job, carry: _steps.Carry) -> tuple[Array, Any]:
    x = _steps.propose(job, carry)
    return x, jax.vmap(job.inputs)(x)


@eqx.filter_jit
def _absorb(
    job: _steps.Job, carry: _steps.Carry, x: Any, margins: Any
) -> tuple[_steps.Carry, Any, Any]:
    carry = _steps.absorb(job, carry, x, margins)
    return carry, _steps.active(job, carry), snapshot(job, carry)


@dataclasses.dataclass
class Ledger:
    """What a run on the host keeps beside its compiled state."""

    done: bool = False
    asked: Any = None  # the samples awaiting costs: in standard normal space, and as the user's
    partial: np.ndarray | None = None  # the margins of those that are finished
    last_told: str = ""
    errors: tuple[tuple[Any, str], ...] = ()
    num_retries: int = 0
    cost_description: str = ""


class Run:
    """An estimate whose simulations happen elsewhere: `ask` for a batch and `tell` its costs.

    It can be saved at any point and loaded in another process. The arguments are those of
    `estimate`, and so is the answer.
    """

    def __init__(
        self,
        inputs: int | Inputs,
        *,
        key: PRNGKeyArray,
        method: Method | None = None,
        max_evaluations: int | None = None,
        target_cov: float | None = None,
        warm_start: MPPCA | GMM | None = None,
    ) -> None:
        self._begin(
            _steps.make_job(as_inputs(inputs), key, method, max_evaluations, target_cov, warm_start)
        )

    def _begin(
        self, job: _steps.Job, carry: _steps.Carry | None = None, ledger: Ledger | None = None
    ) -> Self:
        _steps.require_memory(job)
        self._job, self._carry, self._ledger = job, carry or _start(job), ledger or Ledger()
        self._snapshot: Any = None
        return self

    @classmethod
    def _of(
        cls, job: _steps.Job, carry: _steps.Carry | None = None, ledger: Ledger | None = None
    ) -> Self:
        return cls.__new__(cls)._begin(job, carry, ledger)

    @property
    def done(self) -> bool:
        return self._ledger.done

    @property
    def num_evaluations(self) -> int:
        """How many costs have been told."""
        return int(self._carry.num_batches) * self._job.plan.batch_size

    def ask(self) -> Any:
        """The next batch in the user's variables, as NumPy arrays with one row per sample.

        Until its costs are told, asking again gives the same batch.
        """
        if self.done:
            raise ValueError("The run is done; call result().")
        if self._ledger.asked is None:
            self._ledger.asked = jax.tree.map(np.asarray, _propose(self._job, self._carry))
        return jax.tree.map(
            lambda a: a.astype(float if a.dtype.kind == "f" else a.dtype), self._ledger.asked[1]
        )

    def tell(self, costs: Any) -> None:
        """Give the costs of the asked batch, in its order: one number or row of margins each.

        Give NaN for a simulation that failed. If the costs are refused, the run is unchanged.
        """
        if self._ledger.asked is None:
            raise ValueError(
                "No batch is waiting for costs: they were told already, or ask() was not called."
            )
        margins = host_margins(costs, self._job.plan.batch_size)
        # Pass-or-fail costs can repeat by chance; a batch of distinct values cannot.
        if _digest(margins) == self._ledger.last_told and len(np.unique(margins)) > 10:
            raise ValueError(
                "These costs were told already, for the previous batch. Evaluate the new one."
            )
        self._take(margins)

    def _take(self, margins: np.ndarray) -> None:
        job, carry, width = self._job, self._carry, margins.shape[1]
        if width != job.plan.num_margins:
            if self.num_evaluations:
                raise ValueError(
                    f"Earlier costs had {job.plan.num_margins} margins each; these have {width}."
                )
            job = job.with_margins(width)
            _steps.require_memory(job)
            carry = _start(job)
        # Rounding to float32 must not turn a tiny safe margin into 0, which fails.
        limits = jnp.finfo(carry.nan_example.dtype)
        rounded = np.where(margins > 0, np.maximum(margins, float(limits.tiny)), margins)
        rounded = np.clip(rounded, float(limits.min), float(limits.max)).astype(limits.dtype)
        self._carry, active, self._snapshot = _absorb(job, carry, self._ledger.asked[0], rounded)
        self._job = job
        self._ledger = dataclasses.replace(
            self._ledger, done=not active, asked=None, partial=None, last_told=_digest(margins)
        )

    def result(self) -> Result:
        """The estimate, once the run is done."""
        return _steps.warn_if_unreliable(self._result())

    def _result(self) -> Result:
        if not self.done:
            raise ValueError(
                f"The run is not done after {self.num_evaluations} evaluations; keep asking and "
                "telling."
            )
        result = _finish(self._job, self._carry)
        return dataclasses.replace(
            result, errors=self._ledger.errors, num_retries=self._ledger.num_retries
        )

    def __repr__(self) -> str:
        return f"Run(num_evaluations={self.num_evaluations}, done={self.done})"


def _digest(margins: np.ndarray) -> str:
    return hashlib.sha256(margins.tobytes()).hexdigest()
