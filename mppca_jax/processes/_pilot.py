"""The other way to answer a JAX process: importance sampling of its draws, as inputs.

It wins where the dynamics are nearly linear, or where a draw at the start decides the failure.
A short run of it is set against the passes that learn, and the better way gets the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._numerics import effective_size, normalize, relative_weights, select
from .._result import Result
from ..diagnostics import MISSED_SHARE, Status, verdict
from ..keys import Keyed
from ..methods import resample
from ._passes import Particles, rows_of
from ._paths import paths_of
from ._process import Process
from ._sizes import Sizes
from ._state import State, mean_of_passes, with_paths

# A pilot spends most of its budget on adapting, so a full run's error falls faster than the root
# of the evaluations: by about this factor more.
_ADAPTING = 1.5
# Two estimates disagree beyond so many standard errors.
_APART = 4
# One large pass hides behind the standard error that it brings. But by Markov's inequality, an
# unbiased estimate is seldom so many times the truth, however noisy it is.
_SELDOM = 3


class Pilot(NamedTuple):
    """An estimate, and whether it passed its checks."""

    probability: Array
    std_error: Array
    ok: Array
    num_evaluations: Array
    num_gradients: Array

    @classmethod
    def of(cls, result: Result | None) -> "Pilot":
        if result is None:
            none = jnp.zeros((), int)
            return cls(jnp.zeros(()), jnp.zeros(()), jnp.bool_(False), none, none)
        counts = result.num_evaluations, result.num_gradients
        return cls(result.probability, result.std_error, result.ok, *counts)


def rest_of_budget(sizes: Sizes) -> int:
    """For a full run on the draws, after which its failures are run again for their paths."""
    replays = sizes.slots[0] * sizes.slots[1] + 1
    return sizes.budget - sizes.pilot - sizes.num_learning * sizes.price - replays


def _exceeds(high: tuple[Array, Array], low: tuple[Array, Array]) -> Array:
    """Of two estimates, each with its standard error. The lower one has then missed something."""
    return high[0] - low[0] > jnp.maximum(
        _APART * jnp.hypot(high[1], low[1]), MISSED_SHARE * low[0]
    )


def _learnt(sizes: Sizes, state: State) -> tuple[Array, Array]:
    """The estimate of the passes that learnt, but for the first, which had no score."""
    means, covs = mean_of_passes(state, 1, sizes.num_learning)
    return means[0], jnp.where(means[0] > 0, means[0] * covs[0], 0)


def wins(sizes: Sizes, state: State, pilot: Pilot) -> Array:
    """Whether the draws promise the smaller error. No pass that enters the estimate has a say."""
    if not sizes.pilot:
        return jnp.bool_(False)
    theirs = (pilot.std_error / pilot.probability / _ADAPTING) ** 2 * sizes.pilot
    ours = jnp.mean(state.variances) * sizes.price
    sound = pilot.ok & ~_exceeds(_learnt(sizes, state), pilot[:2])
    return (sound & (theirs < ours)) | ~state.score.is_trained


def checked(sizes: Sizes, state: State, pilot: Pilot, result: Result) -> Result:
    """With the pilot counted, and flagged if either short run found clearly more."""
    own, learnt = (result.probability, result.std_error), _learnt(sizes, state)
    missed = (pilot.ok & _exceeds(pilot[:2], own)) | _exceeds(learnt, own)
    missed |= wins(sizes, state, pilot) & (learnt[0] > _SELDOM * result.probability)
    return replace(
        result,
        status_code=verdict({Status.MISSED_MODE: missed}, result.status_code),
        num_evaluations=result.num_evaluations + pilot.num_evaluations,
        num_gradients=result.num_gradients + pilot.num_gradients,
    )


def with_answer(so_far: Result, answer: Result, cost: Keyed, key: PRNGKeyArray) -> Result:
    """A process's result, given the `answer` for its draws. It has the same shapes either way."""
    process, failures = cost.simulate, answer.failures
    assert isinstance(process, Process) and so_far.failures
    slots = so_far.failures.margin.shape
    count, x = slots[0] * slots[1], answer.nan_example[None]
    weights = jnp.zeros(1) if failures is None else relative_weights(failures.log_weights.ravel())
    chosen = resample(key, weights, count)
    stored = x if failures is None else failures.x.reshape(-1, cost.dim)

    def episode(key: PRNGKeyArray) -> Particles:
        return process._particles(process._episode(key)[0])._replace(states=None)

    episodes = cost.replay(jnp.concatenate([stored[chosen], x]), episode)
    log_weight = jnp.where(jnp.any(weights > 0), answer.log_probability, -jnp.inf)
    paths = paths_of(episodes, jnp.full(count + 1, log_weight))
    nan_example, paths = rows_of(paths.seen, (-1, -1)), rows_of(paths, slice(-1))

    # Each margin's share is read from the paths, and is no surer than their number allows.
    failed = episodes.failed[:-1, 1:]
    margins = episodes.margins[jnp.arange(count), 1 + jnp.argmax(failed, axis=1)]
    shares = normalize(relative_weights(paths.log_weights))[:, None]
    shares = jnp.sum(jnp.where(margins > 0, 0, shares), axis=0).clip(0, 1)
    size = jnp.clip(effective_size(weights), 1, count)
    variances = (shares * (1 - shares) + float(len(shares) > 1) / size) / size
    errors = jnp.hypot(answer.std_error * shares, answer.probability * jnp.sqrt(variances))

    taken = "probability log_probability std_error cov status_code route_code detection_limit"
    result = replace(
        so_far,
        **{name: getattr(answer, name) for name in [*taken.split(), "_num_plain"]},
        margin_probabilities=answer.probability * shares,
        margin_std_errors=errors,
        effective_sample_size=size,
        num_evaluations=so_far.num_evaluations + answer.num_evaluations + count + 1,
        num_gradients=answer.num_gradients,
        num_nan=so_far.num_nan + answer.num_nan,
        nan_example=select(answer.num_nan > 0, nan_example, so_far.nan_example),
    )
    return with_paths(result, jax.tree.map(lambda a: a.reshape(slots + a.shape[1:]), paths))
