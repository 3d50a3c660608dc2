"""Sample a widened prior, and follow its failures to their design points, many side by side.

With every input scaled by s, a mode at distance b from the origin fails with chance Phi(-b / s),
whatever the dimension and however the cost slopes on the way.
"""

from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .... import _random
from ...._numerics import by_rows, divide, when
from ....diagnostics import detection_limit
from ..._protocol import Batch, Simulate
from ..._settings import Settings
from ..._stages import Stage
from ..cutting import System
from ._following import IDLE, LINE, Follower
from ._modes import SLACK, Modes, closeness
from ._seats import Seats

# This scale meets a mode of 1e-7 once in 25 samples. Simulators often break down beyond the second.
_WIDE, _WIDEST = 3.0, 4.0
# The scale may pass the first while under this share fails. Under the second share, it must.
_FEW, _HARDLY_ANY = 0.15, 0.02
# The scale climbs from 1 toward where this share fails. With more, known modes hide the others.
_FAILING, _PACE = 0.4, 1.2
# So many safe scouts would have met a narrow mode five times. A small budget gives them this share.
_ENOUGH, _SCOUTING = 1000, 0.25
# In a crowd of modes the scouts cannot go wide. Among parts, cut sets will look further.
_BEFORE_CUTTING = 0.04
# So many failures of the prior itself show a mode with 5% of the probability, 19 times in 20.
_PLENTY = 60
# The search may take this share of the budget.
_SEARCHING = 0.8
# Where there are tangent planes, they find a crowd of modes more cheaply than a search of so many
# evaluations and batches.
_FAIR_PRICE, _FAIR_BATCHES = 2500, 3
# Before any guess has shown how much it explains, there are taken to be this many modes.
_USUAL_MODES = 4
# Each later guess or price makes the earlier ones count for this much.
_FADING = 0.85
# The most design points and failures that are kept.
_MOST_POINTS, _MOST_FAILURES = 128, 768
# A mode is bent if it takes over this many clouds.
_BENT = 2.5
# Among parts, the learners cover a continuum more cheaply than following beyond this share does.
_BENT_AMONG_PARTS = 0.2
# Design points that explain under this share of the failures would lead the learners astray.
# They are withheld if no more than the second share of the budget is gone, which leaves time to
# descend without them.
_LEAST_EXPLAINED, _EARLY = 0.9, 0.6
# Independent inputs learn the rest from modes that explain this share.
_MOSTLY = 0.6


def most_points(run: Settings) -> int:
    """A later batch has three samples for each design point."""
    return min(run.in_rows(run.plan.batch_size / 3), _MOST_POINTS)


class Search(Stage):
    """The search so far.

    Attributes:
        origins: the slot of the failure that each follower began at.
        followed: the slots that a follower has begun at.
        reach: the fading sums of 1, and of the share of the waiting failures that a guess explains.
        prices: the same for the evaluations that a follower took.
        safe: the sums of 1 and of the mean square, over the safe ones of the wide scouts.
        num_wide: the scouts that were drawn once the scale had stopped climbing.
        longest: the price of a follower when following was given up, or 0 while it goes on.
        pace: of the scale. It is halved whenever the scale was far too wide.
    """

    spent: Array
    modes: Modes
    followers: Follower
    origins: Int[Array, " followers"]
    followed: Bool[Array, " slots"]
    reach: Array
    prices: Array
    safe: Array
    num_wide: Array
    longest: Array
    pace: Array

    @classmethod
    def empty(cls, run: Settings) -> Self:
        seats, dim, none = Seats.of(run), run.plan.dim, jnp.zeros(2)
        slots = max(min(3 * run.plan.batch_size, _MOST_FAILURES), seats.size)
        modes = Modes.none(most_points(run), slots, dim)
        idle = jax.vmap(partial(Follower.at, stage=IDLE))(jnp.zeros((seats.num_followers, dim)))
        origins = jnp.zeros(seats.num_followers, int)
        spent, sums, pace = jnp.zeros((), int), (none, none, none), jnp.asarray(_PACE, float)
        return cls(spent, modes, idle, origins, modes.kept, *sums, none[0], none[0], pace)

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
        hurries = run.has_parts and (run.has_no_slope_to_follow | self.modes.are_crowded)
        many = self.num_wide >= run.part_of_budget(jnp.where(hurries, _BEFORE_CUTTING, _SCOUTING))
        wide = ~self._meets_hardly_any | (self._spread > 1.1 * _WIDE)
        return ((many | (self.safe[0] >= _ENOUGH)) & wide) | self._is_common

    def result(self, run: Settings, system: System | None = None) -> Modes:
        modes, is_early = self.modes, run.affords(self.spent, 0, _EARLY)
        astray = (modes.explained_share < _LEAST_EXPLAINED) & (modes.are_crowded | run.has_tangents)
        if system is not None:
            modes = modes.with_system(system)
            astray = (modes.explained_share < _MOSTLY) & ~system.may_lead
        return modes.withholding(astray & is_early)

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


def _propose(run: Settings, search: Search, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Only the prior's own samples stand for a probability, so a NaN elsewhere does not matter."""
    seats, followers, dim = Seats.of(run), search.followers, run.plan.dim
    noise = _random.normal(key, (seats.size, dim))
    x, scouts = search.modes.scale * noise, seats.scouts(followers)
    if seats.num_clouds:
        x = jnp.where(scouts[:, None], x, seats.aimed(followers, noise))
    return x, jnp.where(scouts & (search.modes.scale == 1), 0, -jnp.inf).astype(float)


def _update(run: Settings, search: Search, batch: Batch, key: PRNGKeyArray) -> Search:
    seats, costs = Seats.of(run), jnp.min(batch.margins, axis=1)
    search = _with_scouts(run, search, batch, costs, seats.scouts(search.followers))
    if not seats.num_clouds:
        return search
    search = when(
        jnp.any(search.followers.stage != IDLE),
        lambda search: _with_moves(seats, search, batch.x, costs),
        search,
    )
    return _with_new_followers(seats, search, _following_pays(run, search))


def _with_scouts(
    run: Settings, search: Search, batch: Batch, costs: Array, scouts: Array
) -> Search:
    x, scale = batch.x, search.modes.scale
    failed, safe = scouts & (costs <= 0), scouts & (costs > 0)
    excess = (jnp.sum(failed, dtype=float) - _FAILING * jnp.sum(scouts, dtype=float)) / len(x)
    # In a long sum of parts a little too wide a prior always fails, and its failures show nothing.
    too_wide = (excess > _FAILING) & (scale > 1) & run.has_parts
    scouts, failed = scouts & ~too_wide, failed & ~too_wide
    modes, slots = search.modes.with_failures(x, batch.margins, scouts, failed)
    followed = search.followed.at[slots].set(False, mode="drop")
    search = replace(
        search, modes=modes, followed=followed, pace=search.pace / (1 + too_wide.astype(float))
    )
    are_few = modes.num_failed < _FEW * modes.num_samples
    widest = jnp.where(are_few & (scale >= _WIDE), _WIDEST, _WIDE)
    modes = replace(modes, scale=jnp.clip(scale * jnp.exp(-search.pace * excess), 1, widest))
    wide = scouts & ((scale >= _WIDE) | (excess > -_FAILING / 2))
    num_wide = search.num_wide + jnp.sum(wide, dtype=float)
    sums = jnp.sum(jnp.stack([jnp.ones(len(x)), jnp.mean(x**2, axis=1)]), axis=1, where=wide & safe)
    return replace(search, modes=modes, safe=search.safe + sums, num_wide=num_wide)


def _with_moves(seats: Seats, search: Search, x: Array, costs: Array) -> Search:
    """Move each follower that had rows, and keep the design points of those that end."""
    old, modes = search.followers, search.modes
    new, had_a_cloud = seats.moved(old, x, costs)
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
    is_bent = each > _BENT * seats.cloud_size
    room *= jnp.where(modes.are_crowded & is_bent, 0.5, 1)
    if run.has_parts:
        endless = is_bent | (modes.explained_share < 1 / 3) | (jnp.sum(modes.found) >= plan.dim)
        room = jnp.where(endless, jnp.minimum(room, run.part_of_budget(_BENT_AMONG_PARTS)), room)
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
    needs = jnp.where(waiting, jnp.minimum(-modes.closeness, 1e9), 0)
    needs, slots = lax.top_k(needs, seats.num_clouds)
    turn = jnp.cumsum(idle) - 1
    starts, slots = idle & (turn < len(needs)) & (needs[turn] > 0) & pays, slots[turn].astype(int)
    fresh = jax.vmap(Follower.at)(modes.x[slots], jnp.where(starts, LINE, IDLE))
    return replace(
        search,
        followers=by_rows(idle, fresh, old),
        origins=jnp.where(starts, slots, search.origins),
        followed=search.followed.at[jnp.where(starts, slots, len(modes.x))].set(True, mode="drop"),
        longest=jnp.where(pays, 0, _price_of_one(search)),
    )


def _faded(sums: Array, values: Array, among: Array) -> Array:
    """The sums of 1 and of the values, in which earlier ones count for ever less."""
    count = jnp.sum(among, dtype=float)
    return _FADING**count * sums + jnp.stack([count, jnp.sum(values, where=among)])
