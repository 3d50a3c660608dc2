"""Ask and tell: a run that waits for its costs."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .. import _checks
from .._result import Result
from ..evaluation import host_margins, of_margin, require_one_each, same_names
from ..inputs import Inputs, as_inputs, exact_values
from ..methods import Method
from ..proposals import GMM, MPPCA
from . import _steps
from ._call_log import CallLog
from ._job import make_job
from ._stepper import Stepper


class Run:
    """An estimate whose simulations happen elsewhere: `ask` for a batch and `tell` its costs.

    It can be saved at any point and loaded in another process. The arguments are those of
    `estimate`, and so is the answer.

    Args:
        inputs: the number of standard normal inputs, or an `Inputs`.
        key: a JAX random key.
        method: by default, as for a black box.
        max_evaluations: the budget.
        target_cov: the relative standard error to stop at.
        warm_start: the `proposal` of an earlier result.
        gradient: whether you can give gradients too. Give them to `tell` when `wants_gradients`.

    Example:
        ```python
        run = mj.Run(2, key=key, max_evaluations=100)
        while not run.done:
            run.tell(3 - run.ask()[:, 0])
        print(run.result())
        ```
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
        gradient: bool = False,
    ) -> None:
        _checks.one_of("gradient", gradient, [True, False])
        job = make_job(
            as_inputs(inputs),
            key,
            method,
            max_evaluations,
            target_cov,
            warm_start,
            kind="black box",
            told_gradients=gradient,
        )
        self._stepper = Stepper(job, CallLog())

    @property
    def done(self) -> bool:
        """Whether the run needs no more costs."""
        self._stepper.go_on()
        return self._stepper.done

    @property
    def num_evaluations(self) -> int:
        """How many costs have been told."""
        return self._stepper.num_evaluations

    @property
    def wants_gradients(self) -> bool:
        """Whether the batch of `ask` must be told its gradients as well as its costs."""
        is_trial = self._stepper.trial_samples() is not None
        return not self.done and (is_trial or self._stepper.wants_gradients)

    def ask(self) -> Any:
        """The next batch in the user's variables, as 64-bit NumPy arrays with a row per sample.

        Until its costs are told, asking again gives the same batch. Batches can differ in size.
        """
        if self.done:
            raise ValueError("The run is done; call result().")
        if (trial := self._stepper.trial_samples()) is not None:
            return exact_values(self._stepper.job.inputs, trial)
        return self._stepper.values()

    def tell(self, costs: Any, gradients: Any = None) -> None:
        """Give the costs of the asked batch, in its order: one number or row of margins each.

        Named margins come as a dict of columns, or a dict for each sample. Give NaN for a
        simulation that failed. If the costs are refused, the run is unchanged.

        Args:
            costs: of the batch.
            gradients: as a batched `blackbox` would give them, or a list with one for each sample.
                Those that come unasked are kept, which may save a batch.
        """
        trial = self._stepper.trial_samples()
        if self._stepper.pending is None and trial is None:
            raise ValueError(
                "No batch is waiting for costs: they were told already, or ask() was not called."
            )
        x = np.asarray(self._stepper.samples()) if trial is None else trial
        margins, layout = host_margins(costs, len(x))
        layout = same_names(self._stepper.job.margin_layout, layout)
        jacobians = self._read(
            gradients, margins, trial is not None or self._stepper.wants_gradients
        )
        if jacobians is not None and trial is not None:
            self._stepper.tell_trial(margins, jacobians[0])
        elif jacobians is not None and self._stepper.wants_gradients:
            chosen = np.asarray(self._stepper.pending[1])  # pyright: ignore[reportOptionalSubscript]
            self._stepper.tell_gradients(np.array(list(map(of_margin, jacobians, chosen))))
        else:
            self._tell_margins(margins)
            if jacobians is not None:
                self._stepper.gradients.keep(x, jacobians)
        self._stepper.name_margins(layout)

    def _read(self, gradients: Any, margins: np.ndarray, are_wanted: bool) -> np.ndarray | None:
        if gradients is None:
            if are_wanted:
                raise ValueError("This batch wants gradients: call tell(costs, gradients).")
            return None
        if not self._stepper.job.told_gradients:
            raise ValueError("To give gradients, make the run with Run(..., gradient=True).")
        jacobians = self._stepper.gradients.reader.read(gradients, len(margins))
        if not np.isnan(margins).all():
            require_one_each(jacobians, margins.shape[1])
        return jacobians

    def _tell_margins(self, margins: np.ndarray) -> None:
        # Pass-or-fail costs can repeat by chance; a batch of distinct values cannot.
        distinct = len(np.unique(margins))
        small_but_varied = distinct == margins.size > 3 and np.any(margins != np.round(margins))
        if (distinct > 10 or small_but_varied) and self._stepper.was_just_told(margins):
            raise ValueError(
                "These costs were told already, for the previous batch. Evaluate the new one."
            )
        self._stepper.tell_from_python(margins)

    def result(self) -> Result:
        """The estimate, once the run is done."""
        if not self.done:
            raise ValueError(
                f"The run is not done after {self.num_evaluations} evaluations; keep asking and "
                "telling."
            )
        return _steps.warn_if_unreliable(self._stepper.result(from_python=True))

    def __repr__(self) -> str:
        return f"Run(num_evaluations={self.num_evaluations}, done={self.done})"


def run_of(stepper: Stepper) -> Run:
    """The public face of a stepper, for a file that is loaded or a run that has to stop."""
    run = Run.__new__(Run)
    run._stepper = stepper
    return run


def stepper_of(run: Run) -> Stepper:
    return run._stepper
