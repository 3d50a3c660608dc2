"""The state of the default method: one field for each of its parts."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...proposals import Blend, Defended, Model
from .._protocol import Batch
from .._records import History
from .._sums import Sums
from ..missed_modes import Search
from ._reservoir import Reservoir
from ._settings import Spending
from .learning import Components, LeastSquares, PlaneRequests, Tangents
from .phases import Following, Levels, SubsetPhase, Trend


class State(eqx.Module):
    """Parts that the run's settings rule out are None."""

    phase: Array
    spending: Spending
    batch: Batch  # the last one drawn
    # The phases.
    levels: Levels
    trend: Trend
    search: Search
    following: Following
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

    def share_of_planes(self, origin: str) -> Array:
        """How much of the planes' weight is on those that were "regressed", or "followed"."""
        if self.tangents is None:
            return jnp.zeros(())
        among = getattr(self.tangents.origins, origin)
        return jnp.sum(jnp.where(among, self.tangents.planes.weights, 0))

    @property
    def ids(self) -> Array:
        """The number within the run of each sample of `batch`."""
        size = len(self.batch.x)
        return self.spending.batches * size + jnp.arange(size)
