"""Follow one failure to the design point of its mode, by values of the cost alone.

Two steps alternate. A line search finds where the boundary is, and a cloud of samples there gives
its normal. Each tangent plane joins those before it, and the point nearest the origin that lies
beyond them all is the next guess (Kelley's cutting planes). That finds corners and balls, where the
usual HL-RF step circles.

If the margin has steps or noise, or the guesses do not settle, it starts again *roughly*: the cloud
is as wide as the prior, only the order of its failures' costs counts, and the normals are averaged.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._numerics import divide, matmul, select

IDLE, LINE, CLOUD = range(3)
# A line search runs out along the guess, in these multiples of it, and then on toward a known
# failure, by these shares of the way.
_ALONG, _TOWARD = (0.7, 0.88, 0.97, 1.02), (0.08, 0.25, 0.5, 0.75)
LINE_SIZE = len(_ALONG) + len(_TOWARD)
# The first guess, as a multiple of the failure. A search's failures lie up to twice as far out as
# their boundary.
_FIRST_GUESS = 0.6
# The cloud's width: well above float32's rounding and below a boundary's bends; or the prior's.
_NARROW, _WIDE = 0.02, 1.0
# How far inside the boundary an anchor is put, which the smallest likely modes still hold.
_DEPTH = 0.7
# A corner takes a plane for each face, and a ball about four.
_MOST_PLANES = 6
# The signs of one cloud give the normal with a squared error of pi / 2 - 1. So many bring that to
# about 0.1, while the first ones fade by this factor each.
_LEAST_ROUGH, _ROUGH_CLOUDS, _FADING = 5, 10, 0.8
# Enough to find the nearest point beyond planes that are ten degrees apart.
_ITERATIONS = 160


def cloud_size(dim: int, multiple: int) -> int:
    return (dim // multiple + 1) * multiple


class Follower(eqx.Module):
    """The way from one failure to its design point.

    Attributes:
        found: once it is idle again, whether `guess` is a design point.
        anchor: where the line search ends, a little inside the last boundary that was met.
        refining: whether the next line search only divides the step from `safe` to `point`.
        point: where the last line search first failed, with its `cost`; `safe` is the point before.
        normals: with `offsets`, the planes since the last fresh start. A rough way has only one.
    """

    stage: Array
    rough: Bool[Array, ""]
    found: Bool[Array, ""]
    refining: Bool[Array, ""]
    num_clouds: Array
    spent: Array
    anchor: Float[Array, " dim"]
    guess: Float[Array, " dim"]
    point: Float[Array, " dim"]
    safe: Float[Array, " dim"]
    cost: Float[Array, ""]
    normals: Float[Array, "planes dim"]
    offsets: Float[Array, " planes"]

    @classmethod
    def at(cls, failure: Float[Array, " dim"], stage: Array | int) -> Self:
        no, none, zeros = jnp.bool_(False), jnp.zeros((), int), jnp.zeros(_MOST_PLANES)
        points = failure, _FIRST_GUESS * failure, failure, 0 * failure
        planes = jnp.outer(zeros, failure), zeros
        return cls(none + stage, no, no, no, none, none, *points, zeros[0], *planes)

    def line(self, size: int) -> Float[Array, "size dim"]:
        along = jnp.outer(jnp.array(_ALONG), self.guess)
        toward = along[-1] + jnp.outer(jnp.array(_TOWARD), self.anchor - along[-1])
        shares = (jnp.arange(LINE_SIZE, dtype=float) + 1) / (LINE_SIZE + 1)
        between = self.safe + jnp.outer(shares, self.point - self.safe)
        x = jnp.where(self.refining, between, jnp.concatenate([along, toward]))
        return jnp.resize(x, (size, len(self.guess)))

    def after_line(self, x: Array, costs: Array) -> Self:
        ends = select(self.refining, (self.safe, self.point), (0 * self.anchor, self.anchor))
        path = jnp.concatenate([ends[0][None], x[:LINE_SIZE], ends[1][None]])
        first = jnp.argmax(jnp.append(costs[:LINE_SIZE] <= 0, True))
        costs = jnp.append(costs[:LINE_SIZE], jnp.where(self.refining, self.cost, jnp.nan))
        # One point further in, so that no cloud lies across a jump at the boundary.
        inner = jnp.minimum(first + self.refining.astype(int), LINE_SIZE)
        bracketed = replace(
            self,
            stage=0 * self.stage + CLOUD,
            spent=self.spent + len(x),
            refining=jnp.bool_(False),
            point=path[inner + 1],
            safe=path[first],
            cost=costs[inner],
        )
        return select(self.refining | (self.num_clouds == 0), bracketed, bracketed._judged(first))

    def _judged(self, first: Array) -> Self:
        """After a line search through a guess, whose points fail from number `first` on."""
        beyond = first - (len(_ALONG) - 1)  # 0 if the boundary is at the guess
        last = self.num_clouds >= jnp.where(self.rough, _ROUGH_CLOUDS, _MOST_PLANES)
        # If the whole line fails, `safe` is the origin, and the boundary may be anywhere between.
        bracketed = first > 0
        exact = (beyond >= 0) & (beyond <= 1)
        settled = bracketed & (beyond <= 0) & (self.num_clouds >= _LEAST_ROUGH)
        found = jnp.where(last, beyond <= 2, jnp.where(self.rough, settled, exact))
        # Deep inside a corner, the margin may be that of a face that is known already.
        refining = ~self.rough & ~last & (beyond > 1)
        # Where failure bulges toward the origin, the planes so far would cut off its nearest part.
        afresh = ~self.rough & (beyond < 0)
        stage = jnp.where(found | (last & self.rough), IDLE, jnp.where(refining, LINE, CLOUD))
        boundary = jnp.where(bracketed, (self.point + self.safe) / 2, self.point)
        moved = replace(
            self,
            stage=stage.astype(int),
            found=found,
            refining=refining,
            guess=jnp.where(beyond < 0, boundary, self.guess),
            normals=jnp.where(afresh, 0, self.normals),
            offsets=jnp.where(afresh, 0, self.offsets),
        )
        return select(last & ~found & ~self.rough, moved._roughly(), moved)

    def _roughly(self) -> Self:
        none = 0 * self.num_clouds
        return replace(self, rough=jnp.bool_(True), num_clouds=none, normals=0 * self.normals)

    def cloud(self, flipped: Bool[Array, " dim"], size: int) -> Float[Array, "size dim"]:
        """Columns of the cosine transform, with random signs: orthogonal, and each of mean 0."""
        dim = len(self.point)
        turns = jnp.outer(2 * jnp.arange(size) + 1, jnp.arange(dim) + 1) % (4 * size)
        signs = jnp.where(flipped, -1.0, 1.0)
        design = 2**0.5 * signs * jnp.cos(turns.astype(float) * (jnp.pi / (2 * size)))
        return self.point + jnp.where(self.rough, _WIDE, _NARROW) * design

    def after_cloud(self, x: Array, costs: Array) -> Self:
        responses = jnp.where(self.rough, _depths(costs), costs)
        unit = jnp.max(jnp.abs(responses))  # so that no square overflows
        responses = divide(responses, unit)
        mean = jnp.mean(responses)
        slope = matmul(responses - mean, x - self.point) / (len(x) * _NARROW**2)
        steepness = jnp.linalg.norm(slope)
        normal, counted = -divide(slope, steepness), self.num_clouds + 1

        # Newton's step to the boundary, which the line search has bracketed.
        inside = matmul(normal, self.point)
        reach = jnp.abs(matmul(normal, self.point - self.safe))
        offset = inside + jnp.clip(divide(mean, steepness), -reach, reach)
        newest = jnp.arange(_MOST_PLANES) == self.num_clouds
        normals = jnp.where(newest[:, None], normal, self.normals)
        offsets = jnp.where(newest, offset, self.offsets)
        guess = nearest_beyond(normals, offsets)
        cut = replace(
            self, normals=normals, offsets=offsets, guess=guess, anchor=self.point + _DEPTH * normal
        )

        total = _FADING * self.normals[0] + normal
        normal = divide(total, jnp.linalg.norm(total))
        averaged = replace(
            self,
            normals=jnp.broadcast_to(total, normals.shape),
            guess=jnp.maximum(matmul(normal, self.point), 0) * normal,
            anchor=self.point + _DEPTH * normal,
        )
        moved = replace(select(self.rough, averaged, cut), stage=0 * counted + LINE)
        # A smooth margin has its value at the centre as its mean, and a guess within its anchor.
        jagged = (steepness == 0) | (
            2 * jnp.abs(mean - divide(self.cost, unit)) > _NARROW * steepness
        )
        jagged |= jnp.sum(guess**2) > 2 * jnp.sum(self.anchor**2)
        moved = select(jagged & ~self.rough, self._roughly(), replace(moved, num_clouds=counted))
        return replace(moved, spent=self.spent + len(x))


def _depths(costs: Array) -> Array:
    """1 where safe, since another mode may set that margin; else by its rank, -1 on average."""
    failed, own = costs <= 0, costs[:, None]
    lower, higher = (
        jnp.sum(rows & failed, axis=1, dtype=float) for rows in (costs < own, costs > own)
    )
    return jnp.where(failed, divide(lower - higher, jnp.sum(failed, dtype=float)) - 1, 1)


def nearest_beyond(normals: Float[Array, "k dim"], offsets: Float[Array, " k"]) -> Array:
    """The shortest x with normals @ x >= offsets, for unit or zero normals.

    It is a sum of the normals with multipliers of at least 0, which accelerated projected gradient
    steps find (Beck and Teboulle 2009).
    """
    cosines = matmul(normals, normals.T)
    rate = divide(1, jnp.sum(jnp.abs(cosines), axis=1))

    def step(turn: Array, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
        now, before = last_two
        ahead = now + (now - before) * turn.astype(float) / (turn.astype(float) + 3)
        return jnp.maximum(ahead + rate * (offsets - jnp.sum(cosines * ahead, axis=1)), 0), now

    start = 0 * offsets, 0 * offsets
    return matmul(lax.fori_loop(jnp.zeros((), int), _ITERATIONS, step, start)[0], normals)
