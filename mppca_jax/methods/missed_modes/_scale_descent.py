"""Follow many failures at once, to measure the probability that they stand for.

Chains start from the failures of the prior widened by s, and s is lowered to 1 in steps. The
product of the shares that still fail after each step is unbiased for a lower bound on the
probability, whatever the cost does between its failures. That can prove an estimate too low, which
is what `ScaleDescent` is for. To show that failures do not matter takes a `Measurement`.
"""

import math
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._numerics import select
from .._markov import pcn, resample, tuned

_IDLE, _RUNNING, _AGREES, _CONTRADICTS = range(4)
# The share meant to survive a step: the first, or up to the second if that leaves too few chains.
_SURVIVING, _LEAST_SURVIVORS = (0.2, 0.4), 20
# The moves that spread the survivors out before the next step.
_MOVES = 2
# A descent that draws its own start puts a mode as likely as the known ones at this many standard
# deviations, by a scale of at most this.
_DISTANCE, _LARGEST_SCALE = 1.7, 3.0
# With so few moves, longer steps are worth a little lower acceptance.
_ACCEPTANCE = 0.4
# The bound's own error is a factor of about 2, so only this factor above the estimate counts.
_FACTOR = 10
# After so few moves, chains are still near where the step left them, and show only about half of
# the log-probability that it left out. That was measured on slabs and balls.
_LAG = 2
# Failure that is not rare hides nowhere from the first level.
_RARE = 1e-3


class ScaleDescent(eqx.Module):
    """The chains, as standard normal rows that fail once they are widened.

    Attributes:
        precision: 1 / s^2, in which the log-probability falls about linearly.
        stride: the next step in `precision`.
        log_bound: the log-probability of failure at this precision.
        log_bar: the bound is of no interest below this.
    """

    stage: Array
    turn: Array
    z: Float[Array, "chains dim"]
    move_size: Array
    precision: Array
    stride: Array
    log_bound: Array
    log_bar: Array

    @classmethod
    def idle(cls, chains: int, dim: int) -> Self:
        none, zero = jnp.zeros((), int), jnp.zeros(())
        return cls(
            none + _IDLE, none, jnp.zeros((chains, dim)), zero + 0.5, zero + 1, zero, zero, zero
        )

    def begun(self, log_probability: Array) -> Self:
        """Set going against an estimate, unless it has run before."""
        rare = jnp.isfinite(log_probability) & (log_probability < math.log(_RARE))
        index = -ndtri(jnp.exp(jnp.clip(log_probability, -30, -1)))
        begun = replace(
            self,
            stage=jnp.asarray(_RUNNING, int),
            precision=jnp.minimum(index / _DISTANCE, _LARGEST_SCALE) ** -2,
            stride=self._log_surviving / log_probability,
            log_bar=log_probability + math.log(_FACTOR),
        )
        return select((self.stage == _IDLE) & rare, begun, self)

    def waived(self) -> Self:
        return replace(self, stage=jnp.asarray(_AGREES, int))

    @property
    def _log_surviving(self) -> float:
        return math.log(min(max(_LEAST_SURVIVORS / len(self.z), _SURVIVING[0]), _SURVIVING[1]))

    @property
    def is_running(self) -> Bool[Array, ""]:
        return self.stage == _RUNNING

    @property
    def contradicts(self) -> Bool[Array, ""]:
        return self.stage == _CONTRADICTS

    @property
    def may_contradict(self) -> Bool[Array, ""]:
        """Whether it is unfinished, and likely to contradict the estimate."""
        rest = self._log_surviving * (1 - self.precision) / self.stride
        return self.is_running & (self.log_bound + rest > self.log_bar)

    @property
    def _moves(self) -> Bool[Array, ""]:
        return self.turn % (1 + _MOVES) > 0

    @property
    def _next_precision(self) -> Array:
        stays = self._moves | (self.turn == 0)
        return jnp.where(stays, self.precision, jnp.minimum(self.precision + self.stride, 1))

    def propose(self, key: PRNGKeyArray) -> Float[Array, "chains dim"]:
        size = jnp.where(self.turn == 0, 1, jnp.where(self._moves, self.move_size, 0))
        return pcn(key, self.z, size) / jnp.sqrt(self._next_precision)

    def log_weights(self, x: Float[Array, "chains dim"]) -> Float[Array, " chains"]:
        """log(prior / proposal), with the proposal taken as the widened prior given failure."""
        precision = self._next_precision
        return self.log_bound - 0.5 * (
            (1 - precision) * jnp.sum(x**2, axis=1) + x.shape[1] * jnp.log(precision)
        )

    def update(self, x: Array, failed: Bool[Array, " chains"], key: PRNGKeyArray) -> Self:
        precision, share = self._next_precision, jnp.mean(failed.astype(float))
        z, count = x * jnp.sqrt(precision), len(x)
        moved = replace(
            self,
            z=jnp.where(failed[:, None], z, self.z),
            move_size=tuned(self.move_size, share, _ACCEPTANCE),
        )
        log_bound = self.log_bound + jnp.log(share)
        pace = jnp.clip(self._log_surviving / jnp.minimum(jnp.log(share), -0.1), 0.5, 1.5)
        stage = jnp.where(precision == 1, _CONTRADICTS, _RUNNING)
        shrunk = replace(
            self,
            stage=jnp.where(log_bound > self.log_bar, stage, _AGREES).astype(int),
            z=z[resample(key, failed.astype(float), count)],
            precision=precision,
            stride=jnp.where(self.turn == 0, 1, pace) * self.stride,
            log_bound=log_bound,
        )
        return replace(select(self._moves, moved, shrunk), turn=self.turn + 1)


class Measurement(ScaleDescent):
    """A descent from given failures, whose product is a rough estimate and not only a bound.

    In a mode that ends again further out, such as a slab or a ball, some failures do not come from
    a failure of the wider prior, and the bound leaves them out. So after each step and its moves,
    the chains are widened again. For the scales s before the step and t after it,

        P(t) / P(s) = P(fails at t | fails at s) / P(fails at s | fails at t).

    Attributes:
        before: the precision before the last step, until the chains have been tried there; then 0.
        moved: the chains that have moved since that step. The others would surely fail again.
    """

    before: Array = eqx.field(default_factory=lambda: jnp.zeros(()))
    moved: Array = eqx.field(default_factory=lambda: jnp.bool_(False))

    @classmethod
    def idle(cls, chains: int, dim: int) -> Self:
        return replace(super().idle(chains, dim), moved=jnp.zeros(chains, bool))

    def seeded(
        self, key: PRNGKeyArray, x: Array, among: Array, scale: Array, log_share: Array, bar: Array
    ) -> Self:
        """Set going from the failures `among` x, which are this share of samples at `scale`."""
        start = self.idle(*self.z.shape)
        return replace(
            start,
            stage=start.stage + _RUNNING,
            turn=start.turn + 1,
            z=x[resample(key, among.astype(float), len(self.z))] / scale,
            precision=scale**-2,
            # As for a half-space that fails as often, whose log-probability is about linear.
            stride=self._log_surviving / (scale**2 * (log_share - 1)),
            log_bound=log_share,
            log_bar=bar,
        )

    @property
    def widens(self) -> Bool[Array, ""]:
        return (self.before > 0) & ~self._moves

    def propose(self, key: PRNGKeyArray) -> Float[Array, "chains dim"]:
        widened = self.z / jnp.sqrt(jnp.where(self.widens, self.before, 1))
        return jnp.where(self.widens, widened, super().propose(key))

    def update(self, x: Array, failed: Bool[Array, " chains"], key: PRNGKeyArray) -> Self:
        again, moved = (jnp.sum(rows, dtype=float) for rows in (failed & self.moved, self.moved))
        log_bound = self.log_bound - _LAG * jnp.log((again + 1) / (moved + 1))
        stage = jnp.where(self.precision == 1, _CONTRADICTS, _RUNNING)
        widened = replace(
            self,
            stage=jnp.where(log_bound > self.log_bar, stage, _AGREES).astype(int),
            log_bound=log_bound,
            before=0 * self.before,
        )
        stepped = replace(
            super().update(x, failed, key),
            stage=self.stage,
            before=jnp.where(self._moves, self.before, self.precision),
            moved=self._moves & (self.moved | failed),
        )
        # A step that no chain survives was too long.
        too_long, shorter = ~self._moves & ~jnp.any(failed), replace(self, stride=self.stride / 2)
        return select(self.widens, widened, select(too_long, shorter, stepped))
