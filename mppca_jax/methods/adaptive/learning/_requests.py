"""When a batch is to give planes, and when they are worth paying gradients for."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

# A unit Gaussian at one design point has a variance of about 4. Twice that shows gaps between
# modes.
POOR_VARIANCE = 8.0
# The rounds that planes get to reach failure. One that stops short of 0 counts half.
_TRIES = 2
# The share of the proposal from which planes are worth further gradients.
_IN_USE = 0.3
# Gradients cost a batch, and their planes a level, so they pay only with more batches than this
# left.
_BATCHES_TO_PAY = 4
# Each half try doubles how far the next round of planes may reach.
_BOLDER = 4


class PlaneRequests(eqx.Module):
    """What is wanted of the last batch."""

    tries: Array
    wants_planes: Array
    wants_gradients: Array

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.zeros(()), jnp.bool_(False), jnp.bool_(False))

    def boldness(self, has_arrived: Array) -> Array:
        """How many times further than at first to follow a tangent."""
        return jnp.where(has_arrived, 1, _BOLDER**self.tries)

    def after(
        self,
        *,
        arrived: Array,
        planes_lead: Array,
        plane_share: Array,
        gradient_share: Array,
        variance: Array,
        batches_left: Array,
        may_improve: Array,
        may_pay: Array,
    ) -> Self:
        """After a level.

        Args:
            planes_lead: the planes' samples came nearer to failure than the components'.
            gradient_share: the part of the proposal that is planes from gradients.
            may_improve: there is time to improve planes that have reached failure.
            may_pay: there is budget for any gradients at all.
        """
        trying = (self.tries == 0) | ((self.tries < _TRIES) & planes_lead)
        planes = jnp.where(arrived, plane_share > 0, trying)
        pays = (variance > POOR_VARIANCE) & (batches_left > _BATCHES_TO_PAY) & may_improve
        gradients = ~arrived | ((gradient_share > _IN_USE) & pays)
        return type(self)(self.tries, planes, planes & gradients & may_pay)

    def tried(self, arrived: Array, any_found: Array, short: Array) -> Self:
        used = jnp.where(any_found, jnp.where(short, 0.5, 1), _TRIES)
        return replace(self, tries=self.tries + jnp.where(self.wants_planes & ~arrived, used, 0))
