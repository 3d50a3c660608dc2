"""The layout of a search's batch: clouds first, and then a line search for each follower.

Every row that no follower needs is a *scout*, a sample of the widened prior.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._numerics import by_rows
from ..._settings import Settings
from ._following import CLOUD, LINE, LINE_SIZE, Follower, cloud_size

# A batch is this many times smaller than a later one, so that one slow follower wastes little.
_SMALLER = 8
# More followers would mostly find the same modes twice.
_MOST_CLOUDS = 8


class Seats(NamedTuple):
    num_clouds: int
    cloud_size: int
    line_size: int

    @classmethod
    def of(cls, run: Settings) -> Self:
        """With no room for a cloud, all rows are scouts."""
        plan = run.plan
        cloud, line = cloud_size(plan.dim, plan.multiple), run.in_rows(LINE_SIZE)
        if run.has_no_slope_to_follow:
            return cls(0, 0, run.in_rows(plan.batch_size / _SMALLER / 2))
        if cloud > plan.batch_size:
            return cls(0, 0, run.in_rows(plan.batch_size / 2))
        fitting = round(plan.batch_size / _SMALLER / (cloud + 3 * line))
        return cls(min(max(fitting, 1), _MOST_CLOUDS), cloud, line)

    @property
    def num_followers(self) -> int:
        """A bent mode takes a line for each cloud, and a flat one two."""
        return (3 if self.cloud_size > 4 * self.line_size else 2) * max(self.num_clouds, 1)

    @property
    def size(self) -> int:
        return self.num_clouds * self.cloud_size + self.num_followers * self.line_size

    def scouts(self, followers: Follower) -> Bool[Array, " rows"]:
        clouds = jnp.repeat(self._seated(followers)[1], self.cloud_size)
        return ~jnp.concatenate([clouds, jnp.repeat(followers.stage == LINE, self.line_size)])

    def aimed(self, followers: Follower, noise: Float[Array, "rows dim"]) -> Array:
        """The rows that the followers want. A cloud takes its random signs from `noise`."""
        seated = jax.tree.map(lambda rows: rows[self._seated(followers)[0]], followers)
        signs = noise[: self.num_clouds * self.cloud_size : self.cloud_size] < 0
        clouds = jax.vmap(lambda one, signs: one.cloud(signs, self.cloud_size))(seated, signs)
        lines = jax.vmap(lambda one: one.line(self.line_size))(followers)
        return jnp.concatenate([rows.reshape(-1, noise.shape[1]) for rows in (clouds, lines)])

    def moved(self, old: Follower, x: Array, costs: Array) -> tuple[Follower, Array]:
        """The followers after their rows, and which of them had a cloud."""
        (chosen, taken), split = self._seated(old), self.num_clouds * self.cloud_size

        def each(rows: Array, count: int) -> Array:
            return rows.reshape(count, -1, *rows.shape[1:])

        clouds = (each(rows[:split], self.num_clouds) for rows in (x, costs))
        lines = (each(rows[split:], self.num_followers) for rows in (x, costs))
        clouded = jax.vmap(Follower.after_cloud)(jax.tree.map(lambda a: a[chosen], old), *clouds)
        lined = jax.vmap(Follower.after_line)(old, *lines)
        seat = (chosen[:, None] == jnp.arange(self.num_followers)) & taken[:, None]
        clouded = jax.tree.map(lambda rows: rows[jnp.argmax(seat, axis=0)], clouded)
        had_a_cloud = jnp.any(seat, axis=0)
        return by_rows(had_a_cloud, clouded, by_rows(old.stage == LINE, lined, old)), had_a_cloud

    def _seated(self, followers: Follower) -> tuple[Array, Array]:
        """The followers nearest their end get the clouds. Also gives the seats that are taken."""
        claims = jnp.where(followers.stage == CLOUD, followers.spent, -1)
        claims, chosen = lax.top_k(claims.astype(float), self.num_clouds)
        return chosen.astype(int), claims >= 0
