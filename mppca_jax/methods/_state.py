"""The state of the default method: one field for each of its parts."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..proposals import GMM, MPPCA, Blend, Defended
from ._base import Batch
from ._components import Components
from ._course import Course
from ._least_squares import LeastSquares
from ._levels import Levels
from ._probe import Probe
from ._records import History
from ._subset import SubsetState
from ._tally import Tally
from ._tangents import Tangents
from ._witnesses import Witnesses


class State(eqx.Module):
    """Parts that the run's settings rule out are None."""

    step: Array
    batch: Batch  # the last one drawn
    urgency: Array  # how much each of its samples needs a plane
    # Finding modes, and fitting.
    levels: Levels
    probe: Probe
    tangents: Tangents | None
    least_squares: LeastSquares | None
    components: Components
    # Weighing. With the planes of `tangents`, these two make the proposal.
    fitted: Defended | MPPCA | GMM
    plane_share: Array
    # Judging.
    witnesses: Witnesses
    course: Course
    unresolved: Array  # a status that says why the proposal is not to be trusted, or OK
    # Estimating.
    tally: Tally
    chains: SubsetState | None
    history: History
    num_plain: Array

    @property
    def proposal(self) -> Blend:
        return Blend(self.fitted, self.tangents and self.tangents.planes, self.plane_share)

    @property
    def has_planes(self) -> Array:
        return jnp.bool_(False) if self.tangents is None else self.tangents.used[0]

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
        return jnp.where(self.plane_share > 0.5, jnp.sum(planes.weights * planes.offsets), 0)

    @property
    def ids(self) -> Array:
        """The number within the run of each sample of `batch`."""
        size = len(self.urgency)
        return self.course.level * size + jnp.arange(size)

    def log_ratios(self, *groups: Witnesses | Probe) -> Array:
        """log(proposal / prior) at groups of earlier samples, each without its own plane."""
        tangents = self.tangents

        def one(group: tuple[Array, Array]) -> Array:
            skipped = None if tangents is None else functools.partial(tangents.own, ids=group[1])
            return self.proposal.log_ratio(group[0], skipped)

        return lax.map(one, (jnp.stack([g.x for g in groups]), jnp.stack([g.ids for g in groups])))
