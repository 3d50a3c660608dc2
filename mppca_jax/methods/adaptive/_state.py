"""The state of the default method: one field for each of its parts."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...proposals import Blend, Defended, Model
from .._protocol import Batch
from .._records import History
from .._sums import Sums
from ..missed_modes import Search
from ._reservoir import Reservoir
from ._settings import Spending
from .learning import Components, LeastSquares, PlaneRequests, Tangents
from .phases import Levels, SubsetPhase, Trend


class State(eqx.Module):
    """Parts that the run's settings rule out are None."""

    phase: Array
    spending: Spending
    batch: Batch  # the last one drawn
    urgency: Array  # how much each of its samples needs a plane
    # The phases.
    levels: Levels
    trend: Trend
    search: Search
    subset: SubsetPhase | None
    # What has been learnt.
    components: Components
    tangents: Tangents | None
    least_squares: LeastSquares | None
    requests: PlaneRequests
    reservoir: Reservoir
    # With the planes of `tangents`, these two make the proposal.
    fitted: Defended | Model
    plane_share: Array
    # The estimate.
    sums: Sums
    unresolved: Array  # a status that says why the proposal is not to be trusted, or OK
    history: History
    num_plain: Array

    @property
    def proposal(self) -> Blend:
        return Blend(self.fitted, self.tangents and self.tangents.planes, self.plane_share)

    @property
    def has_planes(self) -> Array:
        return jnp.bool_(False) if self.tangents is None else self.tangents.used[0]

    @property
    def is_mostly_planes(self) -> Array:
        return self.plane_share > 0.5

    @property
    def regressed_share(self) -> Array:
        """How much of the planes' weight is on those from regression."""
        if self.tangents is None:
            return jnp.zeros(())
        return jnp.sum(jnp.where(self.tangents.origins.regressed, self.tangents.planes.weights, 0))

    @property
    def plane_offset(self) -> Array:
        """The planes' mean offset if they make up most of the proposal, or else 0."""
        if self.tangents is None:
            return jnp.zeros(())
        planes = self.tangents.planes
        return jnp.where(self.is_mostly_planes, jnp.sum(planes.weights * planes.offsets), 0)

    @property
    def ids(self) -> Array:
        """The number within the run of each sample of `batch`."""
        size = len(self.urgency)
        return self.spending.batches * size + jnp.arange(size)

    def log_ratios(self, *groups: Reservoir | Search) -> Array:
        """log(proposal / prior) at groups of earlier samples, each without its own plane."""
        tangents = self.tangents

        def one(group: tuple[Array, Array]) -> Array:
            skipped = None if tangents is None else functools.partial(tangents.own, ids=group[1])
            return self.proposal.log_ratio(group[0], skipped)

        return lax.map(one, (jnp.stack([g.x for g in groups]), jnp.stack([g.ids for g in groups])))
