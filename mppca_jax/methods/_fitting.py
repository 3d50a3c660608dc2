"""The choice of proposal that cross-entropy and sequential importance sampling share."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .. import _checks
from .._numerics import divide, effective_size, relative_weights
from ..proposals import GMM, MPPCA, Defended, Fit, fit, isotropic, standard_normal
from ._base import Method, Plan
from ._tally import Tally

DEFAULT_COMPONENTS = 8
_DEFAULT_RANK = 4
_PAPER_TOLERANCE = 1e-5
# The part of the mixing weights that is spread evenly, which protects small modes.
_EVEN_ON_THE_WAY, _EVEN_AT_THE_END = 0.4, 0.25
_EVEN_ON_TRIAL = 0.8  # while new components have yet to show what they are worth
_TWIN_REACH = 0.8
PRIOR_SHARE = 0.04


class MixtureMethod(Method):
    """A method that fits a Gaussian mixture to weighted samples."""

    proposal: Literal["mppca", "gmm"] = eqx.field(static=True, default="mppca", kw_only=True)
    guarded: bool = eqx.field(static=True, default=True, kw_only=True)
    num_components: int | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_checks.optional_count("num_components")
    )
    rank: int | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_checks.optional_count("rank", 0)
    )
    final_samples: int | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_checks.optional_count("final_samples")
    )

    def __check_init__(self) -> None:
        _checks.one_of("proposal", self.proposal, ["mppca", "gmm"])
        _checks.one_of("guarded", self.guarded, [True, False])
        if self.proposal == "gmm" and self.rank is not None:
            raise ValueError("rank has no meaning for proposal='gmm'; leave it out.")

    @property
    def _is_guarded(self) -> bool:
        return self.guarded and self.proposal == "mppca"

    def _prior(self, plan: Plan, least_components: int = DEFAULT_COMPONENTS) -> MPPCA | GMM:
        """The standard normal, in the shape of the fitted model."""
        components = self.num_components or max(
            least_components,
            min(2 * plan.num_margins, 32),
            min(plan.batch_size // 200, 24 if plan.dim <= 50 else 16),
        )
        if self.proposal == "gmm":
            return isotropic(None, jnp.zeros((components, plan.dim)), 1.0)
        rank = _DEFAULT_RANK if self.rank is None else self.rank
        return standard_normal(components, plan.dim, min(rank, plan.dim))

    def working_size(self, plan: Plan) -> int:
        components = self.num_components or DEFAULT_COMPONENTS
        directions = components * (1 + min(self.rank or _DEFAULT_RANK, plan.dim))
        subspace = min(2 * components + (self.rank or 0) + 2, plan.dim)
        return (
            super().working_size(plan)
            + plan.batch_size * (4 * directions + subspace**2)
            + components**2 * subspace
        )

    def _fit(
        self,
        key: PRNGKeyArray,
        x: Array,
        log_weights: Array,
        previous: MPPCA | GMM,
        **guards: Any,
    ) -> Fit:
        if isinstance(previous, MPPCA) and self.guarded:
            return fit(key, x, log_weights, previous, **guards)
        weights = relative_weights(log_weights)
        shape = {"rank": previous.rank} if isinstance(previous, MPPCA) else {}
        model = type(previous).fit(
            x,
            weights,
            key=key,
            num_components=previous.num_components,
            tolerance=_PAPER_TOLERANCE,
            **shape,
        )
        responsibilities = lax.broadcast_in_dim(model.weights, (model.num_components, len(x)), (0,))
        sizes = model.weights * effective_size(weights)
        return Fit(model, responsibilities, sizes, divide(model.dim, sizes))

    def _sampler(
        self,
        model: MPPCA | GMM,
        arrived: Array,
        prior_share: Array | float,
        on_trial: Array | bool = False,
    ) -> Defended | MPPCA | GMM:
        """What samples are drawn from: a guarded model with its defences, a plain one as it is."""
        if not (isinstance(model, MPPCA) and self.guarded):
            return model
        even = jnp.where(arrived, _EVEN_AT_THE_END, _EVEN_ON_THE_WAY)
        even = jnp.where(on_trial, _EVEN_ON_TRIAL, even)
        reach = jnp.where(arrived & jnp.logical_not(on_trial), _TWIN_REACH, 1).astype(float)
        used = (model.weights > 0).astype(float)
        weights = (1 - even) * model.weights + even * divide(used, jnp.sum(used))
        return Defended(
            with_weights(model, weights),
            reach,
            jnp.asarray(prior_share, float),
            jnp.ones(()),
        )

    def _enough(self, plan: Plan, tally: Tally) -> Array:
        """Whether the final samples can stop."""
        if self.final_samples is None:
            return tally.meets(plan)
        return tally.num_samples >= self.final_samples


def with_weights(model: MPPCA | GMM, weights: Array) -> MPPCA:
    return eqx.tree_at(lambda m: m.weights, model, weights)


def public(sampler: Defended | MPPCA | GMM) -> MPPCA | GMM:
    return sampler.flattened() if isinstance(sampler, Defended) else sampler


def prior_share_for(log_probability: Array) -> Array:
    """A failure that is not rare is best sampled from the prior itself."""
    return jnp.clip(2 * jnp.exp(log_probability), PRIOR_SHARE, 1)
