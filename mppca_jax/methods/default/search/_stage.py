"""Sample a widened prior, and follow its failures to their design points, many side by side.

With every input scaled by s, a mode at distance b from the origin fails with chance Phi(-b / s),
whatever the dimension and however the cost slopes on the way.

A batch has a few rows for each follower's line search, and some seats for their clouds. Every row
that no follower needs is a *scout*, a sample of the widened prior.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .... import _random
from ...._numerics import divide, when
from ....diagnostics import detection_limit
from ..._protocol import Batch, Simulate
from ..._settings import Settings
from ..._stages import Stage
from ._following import CLOUD, IDLE, LINE, LINE_SIZE, Follower, cloud_size
from ._modes import SLACK, Modes, closeness

# This scale meets a mode of 1e-7 once in 25 samples. The search goes on to the second only if
# hardly any fail, since simulators often break down out there.
_WIDE, _WIDEST, _HARDLY_ANY = 3.0, 4.0, 0.02
# The scale climbs from 1 toward where this share fails. With more, known modes hide the others.
_FAILING, _PACE = 0.4, 1.2
# So many safe scouts would have met a narrow mode five times. A small budget gives them this share.
_ENOUGH, _SCOUTING = 1000, 0.27
# So many failures of the prior itself show a mode with 5% of the probability, 19 times in 20.
_PLENTY = 60
# The search may take this share of the budget.
_SEARCHING = 0.8
# Where there are tangent planes, they find a crowd of modes more cheaply than a search of so many
# evaluations and batches.
_FAIR_PRICE, _FAIR_BATCHES = 2500, 3
# Before any guess has shown how much it explains, there are taken to be this many modes.
_USUAL_MODES = 4
# A mode is bent if it takes over this many clouds.
_BENT = 2.5
# Design points that explain under this share of the failures would lead the learners astray.
# They are dropped if no more than the second share of the budget is gone, which leaves time to
# descend without them.
_LEAST_EXPLAINED, _EARLY = 0.9, 0.45


def most_points(run: Settings) -> int:
    """A later batch has three samples for each design point."""
    return min(run.in_rows(run.plan.batch_size / 3), 128)


class Seats(NamedTuple):
    """The layout of a batch: first the clouds, then the lines."""

    num_clouds: int
    cloud_size: int
    line_size: int

    @classmethod
    def of(cls, run: Settings) -> Self:
        """A batch is about an eighth of a later one, so that one slow follower wastes little."""
        plan = run.plan
        cloud, line = cloud_size(plan.dim, plan.multiple), run.in_rows(LINE_SIZE)
        if cloud > plan.batch_size:
            return cls(0, 0, run.in_rows(plan.batch_size / 2))
        return cls(min(max(round(plan.batch_size / 8 / (cloud + 3 * line)), 1), 8), cloud, line)

    @property
    def num_followers(self) -> int:
        """A bent mode takes a line for each cloud, and a flat one two."""
        return (3 if self.cloud_size > 4 * self.line_size else 2) * max(self.num_clouds, 1)

    @property
    def size(self) -> int:
        return self.num_clouds * self.cloud_size + self.num_followers * self.line_size


class Search(Stage):
    """The search so far.

    Attributes:
        origins: the slot of the failure that each follower began at.
        followed: the slots that a follower has begun at.
        reach: the fading sums of 1, and of the share of the waiting failures that a guess explains.
        prices: the same for the evaluations that a follower took.
        safe: the sums of 1 and of the mean square, over the safe scouts that were wide enough.
    """

    spent: Array
    modes: Modes
    followers: Follower
    origins: Int[Array, " followers"]
    followed: Bool[Array, " slots"]
    reach: Array
    prices: Array
    safe: Array
    longest: Array

    @classmethod
    def empty(cls, run: Settings) -> Self:
        seats, dim, none = Seats.of(run), run.plan.dim, jnp.zeros(2)
        slots = max(min(3 * run.plan.batch_size, 768), seats.size)
        modes = Modes.none(most_points(run), slots, dim)
        idle = jax.vmap(partial(Follower.at, stage=IDLE))(jnp.zeros((seats.num_followers, dim)))
        origins = jnp.zeros(seats.num_followers, int)
        return cls(jnp.zeros((), int), modes, idle, origins, modes.kept, none, none, none, none[0])

    @classmethod
    def steps(cls, run: Settings) -> list[Simulate]:
        return [Simulate(Seats.of(run).size, partial(_propose, run), partial(_update, run))]

    def knowing(self, points: Array) -> Self:
        """With these design points from the start."""
        known = self.modes.points.at[: len(points)].set(points)
        return replace(self, modes=replace(self.modes, points=known))

    def is_over(self, run: Settings) -> Array:
        following = jnp.any(self.followers.stage != IDLE)
        affords = run.affords(self.spent, Seats.of(run).size, _SEARCHING) | (self.spent == 0)
        return (self.has_looked(run) & ~following) | self._is_common | ~affords

    def has_looked(self, run: Settings) -> Array:
        """Whether the scouts were many enough, and wide enough."""
        enough = (self.safe[0] >= _ENOUGH) | (
            self.modes.num_samples >= run.part_of_budget(_SCOUTING)
        )
        return (enough & (~self._meets_hardly_any | (self._spread > _WIDE))) | self._is_common

    def result(self, run: Settings) -> Modes:
        astray = (self.modes.explained_share < _LEAST_EXPLAINED) & run.affords(
            self.spent, 0, _EARLY
        )
        return self.modes.without_points(astray & (self.modes.are_crowded | run.has_tangents))

    @property
    def detection_limit(self) -> Array:
        """It counts only safe scouts, since a known mode may hide another in the rest."""
        return jnp.where(self.safe[0] > 0, detection_limit(self._spread, self.safe[0]), 1)

    @property
    def _spread(self) -> Array:
        return jnp.sqrt(divide(self.safe[1], self.safe[0]))

    @property
    def _meets_hardly_any(self) -> Array:
        return self.modes.num_failed < _HARDLY_ANY * self.modes.num_samples

    @property
    def _is_common(self) -> Array:
        return (self.modes.scale == 1) & (self.modes.num_failed >= _PLENTY)


def _seated(seats: Seats, followers: Follower) -> tuple[Array, Array]:
    """The followers nearest their end get the clouds. Also gives the seats that are taken."""
    claims = jnp.where(followers.stage == CLOUD, followers.spent, -1)
    claims, chosen = lax.top_k(claims.astype(float), seats.num_clouds)
    return chosen.astype(int), claims >= 0


def _scouts(seats: Seats, followers: Follower) -> Bool[Array, " rows"]:
    clouds = jnp.repeat(_seated(seats, followers)[1], seats.cloud_size)
    return ~jnp.concatenate([clouds, jnp.repeat(followers.stage == LINE, seats.line_size)])


def _propose(run: Settings, search: Search, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Only the prior's own samples stand for a probability, so a NaN elsewhere does not matter."""
    seats, followers, dim = Seats.of(run), search.followers, run.plan.dim
    noise = _random.normal(key, (seats.size, dim))
    x, scouts = search.modes.scale * noise, _scouts(seats, followers)
    if seats.num_clouds:
        seated = jax.tree.map(lambda rows: rows[_seated(seats, followers)[0]], followers)
        signs = noise[: seats.num_clouds * seats.cloud_size : seats.cloud_size] < 0
        clouds = jax.vmap(lambda f, signs: f.cloud(signs, seats.cloud_size))(seated, signs)
        lines = jax.vmap(lambda follower: follower.line(seats.line_size))(followers)
        aimed = jnp.concatenate([clouds.reshape(-1, dim), lines.reshape(-1, dim)])
        x = jnp.where(scouts[:, None], x, aimed)
    return x, jnp.where(scouts & (search.modes.scale == 1), 0, -jnp.inf).astype(float)


def _update(run: Settings, search: Search, batch: Batch, key: PRNGKeyArray) -> Search:
    seats, costs = Seats.of(run), jnp.min(batch.margins, axis=1)
    search = _with_scouts(search, batch.x, costs, _scouts(seats, search.followers))
    if not seats.num_clouds:
        return search
    search = when(
        jnp.any(search.followers.stage != IDLE),
        lambda search: _with_moves(seats, search, batch.x, costs),
        search,
    )
    return _with_new_followers(seats, search, _following_pays(run, search))


def _with_scouts(search: Search, x: Array, costs: Array, scouts: Array) -> Search:
    failed, safe, scale = scouts & (costs <= 0), scouts & (costs > 0), search.modes.scale
    modes, slots = search.modes.with_failures(x, scouts, failed)
    search = replace(
        search, modes=modes, followed=search.followed.at[slots].set(False, mode="drop")
    )
    excess = (jnp.sum(failed, dtype=float) - _FAILING * jnp.sum(scouts, dtype=float)) / len(x)
    widest = jnp.where(search._meets_hardly_any & (scale >= _WIDE), _WIDEST, _WIDE)
    modes = replace(modes, scale=jnp.clip(scale * jnp.exp(-_PACE * excess), 1, widest))
    counted = safe & ((scale >= _WIDE) | (excess > -_FAILING / 2))
    sums = jnp.sum(jnp.stack([jnp.ones(len(x)), jnp.mean(x**2, axis=1)]), axis=1, where=counted)
    return replace(search, modes=modes, safe=search.safe + sums)


def _with_moves(seats: Seats, search: Search, x: Array, costs: Array) -> Search:
    """Move each follower that had rows, and keep the design points of those that end."""
    old, modes, split = search.followers, search.modes, seats.num_clouds * seats.cloud_size
    chosen, taken = _seated(seats, old)

    def each(rows: Array, count: int) -> Array:
        return rows.reshape(count, -1, *rows.shape[1:])

    clouded = jax.vmap(Follower.after_cloud)(
        jax.tree.map(lambda rows: rows[chosen], old),
        *(each(rows[:split], len(chosen)) for rows in (x, costs)),
    )
    lined = jax.vmap(Follower.after_line)(
        old, *(each(rows[split:], len(old.stage)) for rows in (x, costs))
    )
    seat = (chosen[:, None] == jnp.arange(len(old.stage))) & taken[:, None]
    clouded = jax.tree.map(lambda rows: rows[jnp.argmax(seat, axis=0)], clouded)
    had_a_cloud = jnp.any(seat, axis=0)
    new = _by_rows(had_a_cloud, clouded, _by_rows(old.stage == LINE, lined, old))

    ended = (old.stage != IDLE) & (new.stage == IDLE)
    own = search.origins[:, None] == jnp.arange(len(modes.x))
    near = jnp.where(own, 0, closeness(new.guess, modes.x))
    reach = divide(
        jnp.sum((near >= -SLACK) & modes.unexplained, axis=1, dtype=float),
        jnp.sum(modes.unexplained, dtype=float),
    )
    return replace(
        search,
        followers=new,
        modes=modes.with_points(new.guess, ended & new.found, near),
        reach=_faded(search.reach, jnp.where(ended & ~new.found, 0, reach), had_a_cloud | ended),
        prices=_faded(search.prices, new.spent.astype(float), ended),
    )


def _price_of_one(search: Search) -> Array:
    busy = jnp.where(search.followers.stage != IDLE, search.followers.spent, 0).astype(float)
    mean = divide(search.prices[1], search.prices[0])
    return jnp.maximum(jnp.maximum(mean, search.longest), jnp.max(busy))


def _following_pays(run: Settings, search: Search) -> Array:
    """Whether all the failures that are unexplained can be followed at a fair price."""
    seats, modes, plan = Seats.of(run), search.modes, run.plan
    num_modes = jnp.minimum(
        (search.reach[0] + 1) / (search.reach[1] + 1 / _USUAL_MODES),
        jnp.sum(modes.unexplained, dtype=float),
    )
    room = run.part_of_budget(_SEARCHING)
    if run.has_tangents:
        room = jnp.minimum(room, _FAIR_PRICE + _FAIR_BATCHES * plan.batch_size)
    each = jnp.maximum(_price_of_one(search), seats.cloud_size)
    # A crowd of bent modes is mostly a continuum, in which later planes explain ever less.
    room *= jnp.where(modes.are_crowded & (each > _BENT * seats.cloud_size), 0.5, 1)
    affordable = num_modes * each <= room - search.spent.astype(float)
    is_needless = search.has_looked(run) & modes.leave_only_gaps
    return affordable & ~is_needless & ~jnp.all(modes.found)


def _with_new_followers(seats: Seats, search: Search, pays: Array) -> Search:
    """Stop those whose failure is explained by now, and start a few at those that are least so.

    A failure that another's guess explains is left to wait for that one.
    """
    old, modes = search.followers, search.modes
    idle = (old.stage == IDLE) | modes.explained[search.origins] | ~pays
    claimed = jnp.any((closeness(old.guess, modes.x) >= -SLACK) & ~idle[:, None], axis=0)
    waiting = modes.unexplained & ~search.followed & ~claimed
    needs, slots = lax.top_k(
        jnp.where(waiting, jnp.minimum(-modes.closeness, 1e9), 0), seats.num_clouds
    )
    turn = jnp.cumsum(idle) - 1
    starts, slots = idle & (turn < len(needs)) & (needs[turn] > 0) & pays, slots[turn].astype(int)
    fresh = jax.vmap(Follower.at)(modes.x[slots], jnp.where(starts, LINE, IDLE))
    return replace(
        search,
        followers=_by_rows(idle, fresh, old),
        origins=jnp.where(starts, slots, search.origins),
        followed=search.followed.at[jnp.where(starts, slots, len(modes.x))].set(True, mode="drop"),
        longest=jnp.where(pays, 0, _price_of_one(search)),
    )


def _faded(sums: Array, values: Array, among: Array) -> Array:
    """The sums of 1 and of the values, in which earlier ones count for ever less."""
    count = jnp.sum(among, dtype=float)
    return 0.85**count * sums + jnp.stack([count, jnp.sum(values, where=among)])


def _by_rows(chosen: Array, new: Follower, old: Follower) -> Follower:
    def rows(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(chosen, range(1, a.ndim)), a, b)

    return jax.tree.map(rows, new, old)
