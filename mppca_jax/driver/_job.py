"""What defines a run: its checked arguments, its method and its sizes."""

import dataclasses
import math
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .. import _checks
from .._names import Layout
from ..evaluation import Unfolded, inputs_as_they_are, inspect
from ..inputs import Inputs, Parts, on_device, parts_of
from ..methods import (
    MOST_EVALUATIONS,
    CrossEntropy,
    Differentiate,
    Method,
    Plan,
    Step,
    Surrogate,
    enough_to_sample,
    steps_of,
)
from ..proposals import GMM, MPPCA
from ._choice import DEFAULT_TARGET_COV, Kind, wants_surrogate

_MAX_EVALUATIONS = 2**31 - 1  # they are counted in 32 bits
# Batches divide among up to this many devices, so that all such meshes give the same answer.
MULTIPLE = 8


class Job(eqx.Module):
    """Everything that defines a run, apart from its cost."""

    method: Method
    inputs: Inputs
    key: PRNGKeyArray
    warm_start: MPPCA | GMM | None
    plan: Plan = eqx.field(static=True)
    limit: int = eqx.field(static=True, default=0)  # the evaluations, before rounding to batches
    # Whether the method sees the margins behind a scalar cost, which the result does not show.
    unfolded: bool = eqx.field(static=True, default=False)
    open_ended: bool = eqx.field(static=True, default=False)  # no `max_evaluations` was given
    # Whether the method is a surrogate that the default chose.
    by_default: bool = eqx.field(static=True, default=False)
    margin_layout: Layout = eqx.field(static=True, default=())
    # The groups of a simulator's own draws, and what the default method knows of a system of parts.
    drawn: Layout = eqx.field(static=True, default=())
    parts: Parts | None = None
    # The tables of a `Surveyed`, if there is a coarse model.
    surveyed: tuple[Any, ...] | None = None
    # Whether a black box or the user gives gradients.
    told_gradients: bool = eqx.field(static=True, default=False)
    # The evaluations of a surrogate that gave up, which `plan` no longer has.
    earlier: int = eqx.field(static=True, default=0)

    def remade(self, method: Method, workers: int = 1) -> "Job":
        """The same request for another method, or for a simulator with several workers."""
        budget, target = None if self.open_ended else self.limit, self.plan.target_cov
        given = self.inputs, self.key, method, budget, target, self.warm_start
        job = make_job(
            *given,
            workers=workers,
            kind="black box",
            drawn=self.drawn,
            told_gradients=self.told_gradients,
            by_default=self.by_default and method is self.method,
        )
        job = dataclasses.replace(job, margin_layout=self.margin_layout)
        return job.planned(num_margins=self.plan.num_margins).with_coarse(self.surveyed)

    def with_coarse(self, surveyed: tuple[Any, ...] | None) -> "Job":
        job = dataclasses.replace(self, surveyed=surveyed and tuple(surveyed))
        return job.planned(coarse=surveyed is not None and isinstance(self.method, Surrogate))

    def after_the_surrogate(self, spent: int) -> "Job | None":
        """Sampling, with what a surrogate that the default chose has left; if that is enough."""
        is_enough = self.open_ended or self.limit - spent >= enough_to_sample(self.plan.dim)
        if not (self.by_default and is_enough):
            return None
        job = dataclasses.replace(self.remade(CrossEntropy()), earlier=spent)
        return job.planned(max_batches=(job.limit - spent) // job.plan.batch_size)

    def planned(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, **changes))

    def for_cost(self, cost: Any) -> "Job":
        """Sized for a JAX cost."""
        takes_gradients = any(
            isinstance(s, Differentiate) for s in self.planned(gradients=True).steps
        )
        wanted = takes_gradients, self.method.wanted_margins(self.plan.dim)
        count, differentiable, unfolded, layout = inspect(cost, on_device(self.inputs), *wanted)
        job = self.planned(num_margins=count, gradients=differentiable)
        return dataclasses.replace(job, unfolded=unfolded, margin_layout=layout)

    def view_of(self, cost: Any) -> Any:
        """A JAX cost as the method is to see it."""
        return Unfolded(cost) if self.unfolded else cost

    @property
    def steps(self) -> tuple[Step, ...]:
        return steps_of(self.method, self.plan)


def make_job(
    inputs: Inputs,
    key: Any,
    method: Any,
    max_evaluations: Any,
    target_cov: Any,
    warm_start: Any,
    num_devices: int = 1,
    workers: int = 1,
    kind: Kind = "traced",
    drawn: Layout = (),
    told_gradients: bool = False,
    has_coarse: bool = False,
    by_default: bool = False,
) -> Job:
    """Check the arguments and size the run, for one margin until the cost has been seen."""
    key = _checks.random_key(key)
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be an instance such as mj.CrossEntropy(); got {method!r}.")
    max_evaluations, target_cov = checked_limits(max_evaluations, target_cov)
    if warm_start is not None:
        if not isinstance(warm_start, MPPCA | GMM):
            raise TypeError(
                "warm_start must be a proposal, such as result.proposal; got a "
                f"{type(warm_start).__name__}."
            )
        if warm_start.dim != inputs.dim:
            raise ValueError(
                f"warm_start has dimension {warm_start.dim}, but the inputs have {inputs.dim}."
            )
    if method is None:
        given = max_evaluations, target_cov, kind, told_gradients, bool(drawn)
        by_default = has_coarse or (warm_start is None and wants_surrogate(inputs, *given))
        method = Surrogate() if by_default else CrossEntropy()
    multiple = math.lcm(MULTIPLE, num_devices)
    own_budget = max_evaluations
    if by_default and (max_evaluations or 0) > MOST_EVALUATIONS:
        own_budget = None if target_cov else MOST_EVALUATIONS
    size, cap = method.schedule_for_workers(inputs.dim, own_budget, multiple, workers)
    cap = min(cap, max_evaluations or _MAX_EVALUATIONS)
    # Before any tracing, which itself takes long for absurd sizes.
    _checks.fits_in_memory(8 * 4 * size * inputs.dim / num_devices, SMALLER)
    if size > cap:
        raise ValueError(f"max_evaluations={cap} is less than one batch of {size} samples.")
    if size % num_devices:
        raise ValueError(
            f"A batch of {size} samples does not divide among {num_devices} devices; change "
            "num_samples."
        )
    plan = Plan(inputs.dim, 1, size, cap // size, target_cov, multiple, told_gradients)
    if by_default and kind != "traced":
        plan = dataclasses.replace(plan, sampling_budget=max_evaluations or _MAX_EVALUATIONS)
    known = parts_of(inputs, drawn) if isinstance(method, CrossEntropy) else None
    parts, cells, discrete = known or (None, 0, False)
    plan = dataclasses.replace(plan, num_cells=cells, mostly_discrete=discrete)
    inputs, open_ended = inputs_as_they_are(inputs), max_evaluations is None
    limit = (max_evaluations or cap) if by_default else cap
    return Job(
        method,
        inputs,
        key,
        warm_start,
        plan,
        limit,
        open_ended=open_ended,
        by_default=by_default,
        drawn=drawn,
        parts=parts,
        told_gradients=told_gradients,
    )


def checked_limits(max_evaluations: Any, target_cov: Any) -> tuple[int | None, float | None]:
    """With the default target if neither is given."""
    if max_evaluations is not None:
        max_evaluations = _checks.count("max_evaluations", max_evaluations)
        if max_evaluations > _MAX_EVALUATIONS:
            raise ValueError(
                f"max_evaluations is over the limit of {_MAX_EVALUATIONS:,}; average several runs."
            )
    if target_cov is not None:
        target_cov = _checks.between("target_cov", target_cov, 0, 1)
    elif max_evaluations is None:
        target_cov = DEFAULT_TARGET_COV
    return max_evaluations, target_cov


SMALLER = "Lower the dimension, or the method's num_samples, num_components, rank or max_levels."
