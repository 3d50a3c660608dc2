"""What a search hands on: design points, and the failures that they leave unexplained."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...._numerics import divide, matmul
from ..._records import first_to_fail
from ..cutting import System

# A design point explains the failures behind its plane up to e^this times its own weight.
SLACK = 2.0
# Between the planes of a curved boundary lie gaps. The proposal's wide layers cover them, if they
# hold no more than this share of the failures, and none lies further behind a plane than this.
_GAPS, _GAP_SLACK = 0.05, 4.5
# A few modes would not fail often enough to hold the search below this scale.
_CROWDED = 2.4
# So few design points, which explain this share of the failures, leave no work for cut sets.
_FEW, _KNOWN = 8, 0.9


class Modes(eqx.Module):
    """Design points, and failures of the prior widened by `scale`.

    Attributes:
        points: the design points first, and then rows of zeros.
        x: the failures, in the slots that are `kept`.
        margin: the index of each one's first margin to fail, with its value in `cost`.
        closeness: of each to the design point that explains it best.
        num_samples: those drawn so far, of which `num_failed` failed.
        num_dropped: the unexplained failures that found no slot.
        withheld: the points are to be used only once failure is reached without them.
        system: for a system of parts, its cut sets. They too explain failures.
    """

    points: Float[Array, "points dim"]
    x: Float[Array, "slots dim"]
    kept: Bool[Array, " slots"]
    margin: Int[Array, " slots"]
    cost: Float[Array, " slots"]
    closeness: Float[Array, " slots"]
    scale: Float[Array, ""]
    num_samples: Float[Array, ""]
    num_failed: Float[Array, ""]
    num_dropped: Float[Array, ""]
    withheld: Bool[Array, ""]
    system: System | None = None

    @classmethod
    def none(cls, num_points: int, slots: int, dim: int) -> Self:
        no, zero = jnp.zeros(slots, bool), jnp.zeros(())
        tables = jnp.zeros((num_points, dim)), jnp.zeros((slots, dim))
        each = no, jnp.zeros(slots, int), jnp.zeros(slots), jnp.full(slots, -jnp.inf, float)
        return cls(*tables, *each, zero + 1, zero, zero, zero, no[0])

    @property
    def found(self) -> Bool[Array, " points"]:
        return jnp.any(self.points != 0, axis=1)

    @property
    def are_crowded(self) -> Array:
        return self.scale < _CROWDED

    @property
    def explained(self) -> Bool[Array, " slots"]:
        return self.closeness >= -SLACK

    @property
    def leave_only_gaps(self) -> Array:
        are_near = jnp.all(self.closeness > -_GAP_SLACK, where=self.kept)
        return are_near & (self.explained_share >= 1 - _GAPS)

    @property
    def are_few_and_known(self) -> Array:
        """The planes of a crowd reach most widened failures by chance, so a crowd is not known."""
        return (self.explained_share >= _KNOWN) & (jnp.sum(self.found) < _FEW)

    @property
    def unexplained(self) -> Bool[Array, " slots"]:
        return self.kept & ~self.explained

    @property
    def explained_share(self) -> Array:
        return 1 - divide(self.count(self.unexplained), self.num_failed)

    def count(self, among: Bool[Array, " slots"]) -> Array:
        """How many failures these stand for. The dropped ones were like those that are kept."""
        return jnp.sum(among, dtype=float) * (1 + self.num_dropped / len(self.x))

    def with_failures(
        self, x: Array, margins: Array, drawn: Array, failed: Array
    ) -> tuple[Self, Array]:
        """Also gives the slots that they took: empty ones, and then those of explained failures."""
        margin, cost = first_to_fail(margins)
        room, slots = lax.top_k(jnp.where(self.kept, self.explained.astype(float), 2), len(x))
        turn = jnp.cumsum(failed) - 1
        slots = jnp.where(failed & (room[turn] > 0), slots[turn], len(self.x))
        best = jnp.max(closeness(self.points, x), axis=0)
        dropped = failed & (slots == len(self.x)) & (best < -SLACK)
        return replace(
            self,
            x=self.x.at[slots].set(x, mode="drop"),
            kept=self.kept.at[slots].set(True, mode="drop"),
            margin=self.margin.at[slots].set(margin, mode="drop"),
            cost=self.cost.at[slots].set(cost, mode="drop"),
            closeness=self.closeness.at[slots].set(best, mode="drop"),
            num_samples=self.num_samples + jnp.sum(drawn, dtype=float),
            num_failed=self.num_failed + jnp.sum(failed, dtype=float),
            num_dropped=self.num_dropped + jnp.sum(dropped, dtype=float),
        ), slots

    def with_points(self, points: Array, found: Array, closeness: Array) -> Self:
        """With those that were `found`, while there is room, and their closeness to each slot."""
        rows = jnp.sum(self.found) + jnp.cumsum(found) - 1
        found &= rows < len(self.points)
        return replace(
            self,
            points=self.points.at[jnp.where(found, rows, len(self.points))].set(
                points, mode="drop"
            ),
            closeness=jnp.maximum(
                self.closeness, jnp.max(jnp.where(found[:, None], closeness, -jnp.inf), 0)
            ),
        )

    def with_system(self, system: System) -> Self:
        """The failures that found no slot are taken to be explained as often as the others."""
        held = self.unexplained & system.cut_sets.hold(self.x)
        return replace(self, system=system, closeness=jnp.where(held, 0, self.closeness))

    def withholding(self, withheld: Array) -> Self:
        closeness = jnp.where(withheld, -jnp.inf, self.closeness)
        return replace(self, closeness=closeness, withheld=withheld)


def closeness(points: Float[Array, "k dim"], x: Float[Array, "n dim"]) -> Float[Array, "k n"]:
    """log(weight at the design point / weight at x), for a unit Gaussian at the design point."""
    squares = jnp.sum(points**2, axis=1, keepdims=True)
    return jnp.where(squares > 0, matmul(points, x.T) - squares, -jnp.inf)
