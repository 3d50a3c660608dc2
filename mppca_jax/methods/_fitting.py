"""The choice of proposal that cross-entropy and sequential importance sampling share."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .. import _checks
from .._numerics import divide, effective_size, matmul, normalize, relative_weights
from ..proposals import (
    GMM,
    MPPCA,
    Defended,
    Fit,
    Model,
    UserProposal,
    checked_class,
    fit,
    isotropic,
    standard_normal,
)
from ._levels import Level
from ._protocol import Method, Plan
from ._sums import Sums

# The paper's number of components. Margins get two each, up to a cap that bounds the fit's time.
DEFAULT_COMPONENTS, MOST_COMPONENTS = 8, 32
# A large batch supports a component for so many samples, which leaves each an elite of 24. Their
# means are noisier with many inputs, so the cap is lower there.
_SAMPLES_PER_COMPONENT, _FEW_INPUTS, _MOST_WITH_FEW, _MOST_WITH_MANY = 200, 50, 24, 16
# Data seldom prove more directions than this for one mode.
_DEFAULT_RANK = 4
_PAPER_TOLERANCE = 1e-5
# The part of the mixing weights that is spread evenly, which protects small modes.
_EVEN_ON_THE_WAY, _EVEN_AT_THE_END = 0.4, 0.25
# A defensive component's mean over its own component's, which for a plane puts it at the boundary.
_DEFENSIVE_REACH = 0.8
# The least share of the prior, which bounds every weight by 25 (Hesterberg 1995).
PRIOR_SHARE = 0.04
# A component with less than this share of its margin's probability is dropped.
_LEAST_SHARE = 1e-4
# A component's weights are uneven if they are worth less than this share of its samples.
_UNEVEN = 0.2


def _proposal(given: Any) -> Any:
    if isinstance(given, type):
        return {MPPCA: "mppca", GMM: "gmm"}.get(given) or checked_class(given)
    if not (isinstance(given, str) and given in ("mppca", "gmm")):
        raise ValueError(
            "proposal must be one of 'mppca', 'gmm', or a class (not an instance) with fit, "
            f"log_prob and sample; got {given!r}."
        )
    return given


class MixtureMethod(Method):
    """A method that fits a Gaussian mixture to weighted samples."""

    proposal: str | type = eqx.field(
        static=True, default="mppca", kw_only=True, converter=_proposal
    )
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
        _checks.one_of("guarded", self.guarded, [True, False])
        if self.proposal == "gmm" and self.rank is not None:
            raise ValueError("rank has no meaning for proposal='gmm'; leave it out.")
        if isinstance(self.proposal, type) and (self.rank, self.num_components) != (None, None):
            raise ValueError(
                "rank and num_components are not passed to a proposal of your own; set its sizes "
                "in its fit."
            )

    @property
    def _is_guarded(self) -> bool:
        return self.guarded and self.proposal == "mppca"

    def _prior(self, plan: Plan, num_rows: int) -> Model:
        """The standard normal, in the shape of a model that is fitted to `num_rows` samples."""
        if isinstance(self.proposal, type):
            return UserProposal.unfitted(self.proposal, num_rows, plan.dim)
        most = _MOST_WITH_FEW if plan.dim <= _FEW_INPUTS else _MOST_WITH_MANY
        components = self.num_components or max(
            DEFAULT_COMPONENTS,
            min(2 * plan.num_margins, MOST_COMPONENTS),
            min(plan.batch_size // _SAMPLES_PER_COMPONENT, most),
        )
        if self.proposal == "gmm":
            return isotropic(None, jnp.zeros((components, plan.dim)), 1.0)
        return standard_normal(components, plan.dim, self._rank(plan))

    def _rank(self, plan: Plan) -> int:
        return min(_DEFAULT_RANK if self.rank is None else self.rank, plan.dim)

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
        previous: Model,
        **guards: Any,
    ) -> Fit:
        if isinstance(previous, MPPCA) and self.guarded:
            return fit(key, x, log_weights, previous, **guards)
        weights = relative_weights(log_weights)
        if isinstance(previous, UserProposal):
            model = previous.refitted(x, weights, key, PRIOR_SHARE)
        else:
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
        model: Model,
        arrived: Array,
        prior_share: Array | float,
    ) -> Defended | Model:
        """What samples are drawn from: a guarded model with its defences, a plain one as it is."""
        if not (isinstance(model, MPPCA) and self.guarded):
            return model
        even = jnp.where(arrived, _EVEN_AT_THE_END, _EVEN_ON_THE_WAY)
        reach = jnp.where(arrived, _DEFENSIVE_REACH, 1).astype(float)
        used = (model.weights > 0).astype(float)
        weights = (1 - even) * model.weights + even * divide(used, jnp.sum(used))
        return Defended(
            with_weights(model, weights),
            reach,
            jnp.asarray(prior_share, float),
        )

    def _enough(self, plan: Plan, sums: Sums) -> Array:
        """Whether the final samples can stop."""
        if self.final_samples is None:
            return sums.meets(plan)
        return sums.num_samples >= self.final_samples


def allotted(fit: Fit, level: Level) -> Model:
    """A guarded fit without its negligible components, and with each one's true share."""
    weights, members = fit.model.weights, jnp.isfinite(level.targets).astype(float)
    # A new component's uneven weights understate its share by orders of magnitude.
    uneven = fit.sizes < _UNEVEN * matmul(fit.memberships, members)
    kept = weights > jnp.where(uneven, _LEAST_SHARE**2, _LEAST_SHARE)
    kept &= fit.sizes >= jnp.minimum(2, jnp.max(fit.sizes))  # one sample is no cluster
    # The fit gave every margin the same total; the estimate wants each mode's true share.
    shares = normalize(matmul(fit.memberships, relative_weights(level.failures)))
    shares = jnp.where(level.arrived, shares + _LEAST_SHARE * weights, weights)
    return with_weights(fit.model, normalize(jnp.where(kept, shares, 0)))


def with_weights(model: Model, weights: Array) -> MPPCA:
    return eqx.tree_at(lambda m: m.weights, model, weights)


def public(sampler: Defended | Model) -> Model:
    return sampler.flattened() if isinstance(sampler, Defended) else sampler


def prior_share_for(log_probability: Array) -> Array:
    """A failure that is not rare is best sampled from the prior itself."""
    return jnp.clip(2 * jnp.exp(log_probability), PRIOR_SHARE, 1)
