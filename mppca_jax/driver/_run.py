"""Ask and tell: a run that waits for its costs."""

import dataclasses
import hashlib
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._result import Result
from ..evaluation import host_margins, same_names
from ..inputs import Inputs, as_inputs, exact_values
from ..methods import Method
from ..proposals import GMM, MPPCA
from . import _steps, _variables
from ._job import make_job
from ._ledger import Ledger
from ._stepper import Stepper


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
        job = make_job(
            as_inputs(inputs),
            key,
            method,
            max_evaluations,
            target_cov,
            warm_start,
            kind="black box",
        )
        self._stepper, self._ledger = Stepper(job), Ledger()

    @classmethod
    def _of(cls, stepper: Stepper, ledger: Ledger) -> Self:
        run = cls.__new__(cls)
        run._stepper, run._ledger = stepper, ledger
        return run

    @property
    def done(self) -> bool:
        self._stepper.go_on()
        return self._stepper.done

    @property
    def num_evaluations(self) -> int:
        """How many costs have been told."""
        return self._stepper.num_evaluations

    def ask(self) -> Any:
        """The next batch in the user's variables, as 64-bit NumPy arrays with a row per sample.

        Until its costs are told, asking again gives the same batch. Batches can differ in size.
        """
        if self.done:
            raise ValueError("The run is done; call result().")
        return exact_values(self._stepper.job.inputs, self._stepper.samples())

    def tell(self, costs: Any) -> None:
        """Give the costs of the asked batch, in its order: one number or row of margins each.

        Named margins come as a dict of columns, or a dict for each sample. Give NaN for a
        simulation that failed. If the costs are refused, the run is unchanged.
        """
        if self._stepper.pending is None:
            raise ValueError(
                "No batch is waiting for costs: they were told already, or ask() was not called."
            )
        margins, layout = host_margins(costs, len(self._stepper.samples()))
        layout = same_names(self._stepper.job.margin_layout, layout)
        # Pass-or-fail costs can repeat by chance; a batch of distinct values cannot.
        distinct = len(np.unique(margins))
        small_but_varied = distinct == margins.size > 3 and np.any(margins != np.round(margins))
        if (distinct > 10 or small_but_varied) and _digest(margins) == self._ledger.last_told:
            raise ValueError(
                "These costs were told already, for the previous batch. Evaluate the new one."
            )
        self._take(margins)
        self._stepper.name_margins(layout)

    def _take(self, margins: np.ndarray) -> None:
        # Rounding to float32 must not turn a tiny safe margin into 0, which fails.
        limits = jnp.finfo(self._stepper.samples().dtype)
        rounded = np.where(margins > 0, np.maximum(margins, float(limits.tiny)), margins)
        rounded = np.clip(rounded, float(limits.min), float(limits.max)).astype(limits.dtype)
        self._stepper.tell(rounded)
        self._ledger.finished, self._ledger.last_told = {}, _digest(margins)

    def result(self) -> Result:
        """The estimate, once the run is done."""
        return _steps.warn_if_unreliable(self._result())

    def _result(self, exact: bool = True) -> Result:
        if not self.done:
            raise ValueError(
                f"The run is not done after {self.num_evaluations} evaluations; keep asking and "
                "telling."
            )
        inputs, ledger = self._stepper.job.inputs, self._ledger
        complete = _variables.of_black_box if exact else _variables.of_jax_cost
        return dataclasses.replace(
            complete(self._stepper.result(), inputs),
            errors=_variables.of_errors(ledger.errors, inputs),
            num_retries=ledger.num_retries,
            _margins=self._stepper.job.margin_layout,
        )

    def __repr__(self) -> str:
        return f"Run(num_evaluations={self.num_evaluations}, done={self.done})"


def _digest(margins: np.ndarray) -> str:
    return hashlib.sha256(margins.tobytes()).hexdigest()
