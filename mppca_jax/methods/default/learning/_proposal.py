"""The prior and the learners in one mixture, and the one step that sets their shares."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .... import _random
from ...._numerics import divide, effective_size, normalize, relative_weights, trimmed, when
from ....proposals import MPPCA, Model, UserProposal, WithParts, standard_normal
from ...missed_modes import UNCOVERED, coverage
from ._learner import Learner

# The shares so far count as this part of a round's failures, and as this many effective ones more.
_TRUST, _TRUSTED_FAILURES = 0.15, 10
# This much of what is trusted is spread evenly, so that no small mode is starved for good.
_EVEN = 0.25
# Further steps would only fit the noise.
_STEPS = 4
Shares = tuple[Array, list[Array]]  # among the learners, and within each


class Proposal(eqx.Module):
    """`prior_share` of the prior, which bounds the weights. The learners share the rest."""

    learners: tuple[Learner, ...]
    shares: Float[Array, " learners"]
    prior_share: Float[Array, ""]
    dim: int = eqx.field(static=True)
    is_replicated: ClassVar[bool] = True

    @property
    def _parts(self) -> Float[Array, " learners"]:
        reserves = jnp.where(self.shares > 0, jnp.array([x.reserve for x in self.learners]), 0)
        return (reserves + (1 - jnp.sum(reserves)) * self.shares) * (1 - self.prior_share)

    @property
    def prior_part(self) -> Float[Array, ""]:
        return jnp.where(jnp.any(self.shares > 0), self.prior_share, 1)

    @property
    def route(self) -> Array:
        routes = jnp.array([0, *(learner.route for learner in self.learners)], jnp.int32)
        return routes[jnp.argmax(jnp.append(self.prior_part, self._parts))]

    @property
    def num_components(self) -> Array:
        return sum((learner.num_components for learner in self.learners), jnp.zeros((), int))

    def with_learner(self, index: int, learner: Learner) -> Self:
        """One that has something to offer for the first time gets as much as the average."""
        offers, own = jnp.any(learner.weights > 0), self.shares[index]
        others = jnp.sum(self.shares > 0, dtype=float)
        share = jnp.where(offers, jnp.where(own > 0, own, 1 / jnp.maximum(others, 1)), 0)
        learners = (*self.learners[:index], learner, *self.learners[index + 1 :])
        return replace(self, learners=learners, shares=normalize(self.shares.at[index].set(share)))

    def draw(self, key: PRNGKeyArray, size: int) -> tuple[Array, Array]:
        """A batch and its log-weights. Each part gets its due number of rows, give or take one."""
        keys = _random.split(key, 2 + len(self.learners))
        quantiles = (jnp.arange(size, dtype=float) + _random.uniform(keys[0], ())) / size
        noise = _random.normal(keys[1], (size, self.dim))
        starts = self.prior_part + jnp.cumsum(self._parts) - self._parts

        def drawn(index: int, x: Array) -> Array:
            within = jnp.maximum(quantiles - starts[index], 0) / self._parts[index]
            rows = self.learners[index].draw(within, noise, keys[2 + index])
            return jnp.where(quantiles[:, None] >= starts[index], rows, x)

        x = self._over_learners(drawn, noise)
        return x, -self.log_ratio(x)

    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """log(density / prior). It is exactly 0 for the prior itself."""

        def added(index: int, total: Array) -> Array:
            own = self.learners[index].log_ratio(x) + jnp.log(self._parts[index])
            return jnp.logaddexp(total, own)

        return self._over_learners(added, jnp.full(len(x), jnp.log(self.prior_part)))

    def explains(self, x: Float[Array, "n dim"], log_probability: Array) -> Bool[Array, " n"]:
        """Whether some learner gives such failures a weight below `UNCOVERED` times the mean."""
        least = -math.log(UNCOVERED) - log_probability

        def added(index: int, explained: Array) -> Array:
            return explained | self.learners[index].explains(x, least - jnp.log(self._parts[index]))

        return self._over_learners(added, jnp.full(len(x), jnp.log(self.prior_part) > least))

    def _over_learners(self, visit: Callable[[int, Array], Array], value: Array) -> Array:
        """A learner with no share costs nothing."""
        for index, part in enumerate(self._parts):
            value = when(part > 0, partial(visit, index), value)
        return value

    def led_by(self, elite: Bool[Array, " n"], prior_share: Array) -> Self:
        """While hardly anything fails, shares go by how often each learner's rows were elite."""
        quantiles, ends = jnp.linspace(0, 1, len(elite)), self.prior_part + jnp.cumsum(self._parts)
        own = (quantiles <= ends[:, None]) & (quantiles > (ends - self._parts)[:, None])
        rates = divide(jnp.sum(own & elite, axis=1, dtype=float), jnp.sum(own, axis=1, dtype=float))
        shares = normalize(normalize(rates) + _EVEN * self.shares)
        return replace(self, shares=shares, prior_share=prior_share)

    def reshared(self, x: Array, log_weights: Array, prior_share: Array) -> tuple[Self, Array]:
        """With better shares for all parts, and the relative variance that those promise.

        The failures must be ones that no learner was fitted to. The weights' second moment is
        P E[p / q | failure], which is convex in the shares. Multiplicative steps lower it, held
        back toward the shares so far.
        """
        log_probability = jax.nn.logsumexp(log_weights) - math.log(len(x))
        masses, bulk = (normalize(relative_weights(w)) for w in (log_weights, trimmed(log_weights)))
        count = effective_size(bulk)
        learners = tuple(replace(one, weights=_evened(one.weights)) for one in self.learners)
        guess = replace(
            self, learners=learners, shares=_evened(self.shares), prior_share=prior_share
        )

        def step(_: int, now: tuple[Shares, Array]) -> tuple[Shares, Array]:
            shares, weights = now[0]
            density = coverage(guess._with(shares, weights).log_ratio(x), log_probability)
            log_pull = jnp.log(bulk / (density + 1 / UNCOVERED) ** 2) + log_probability
            earned = [
                own * when(share > 0, lambda _, one=one: one.sums_of_ratios(x, log_pull), 0 * own)
                for one, share, own in zip(learners, shares, weights, strict=True)
            ]
            totals = normalize(shares * jnp.stack([jnp.sum(part) for part in earned]))
            within = map(_toward, weights, earned, first[1], count * totals)
            moved = _toward(shares, totals, first[0], count), list(within)
            return moved, jnp.sum(divide(masses, density)) - 1

        first = guess.shares, [one.weights for one in learners]
        last, variance = lax.fori_loop(0, _STEPS, step, (first, jnp.zeros(())))
        return guess._with(*last), variance

    def _with(self, shares: Array, weights: list[Array]) -> Self:
        pairs = zip(self.learners, weights, strict=True)
        return replace(
            self, shares=shares, learners=tuple(replace(one, weights=w) for one, w in pairs)
        )

    def exported(self, rank: int) -> Model:
        """The same density as one model; or the user's own, if there is one."""
        models = {kind: [] for kind in (UserProposal, MPPCA, WithParts)}
        models[MPPCA].append((self.prior_part, standard_normal(1, self.dim, rank)))
        for part, learner in zip(self._parts, self.learners, strict=True):
            models[learner.exported_as].append((part, learner.exported(rank)))
        for _, own in models[UserProposal]:
            return own
        each = (replace(model, weights=part * model.weights) for part, model in models[MPPCA])
        gaussians = jax.tree.map(lambda *fields: jnp.concatenate(fields), *each)
        return WithParts.joining(gaussians, models[WithParts]) if models[WithParts] else gaussians


def _evened(weights: Array) -> Array:
    used = (weights > 0).astype(float)
    return (1 - _EVEN) * weights + _EVEN * divide(used, jnp.sum(used))


def _toward(weights: Array, earned: Array, guess: Array, count: Array) -> Array:
    """Half a step, in logs, toward the part of the second moment that each weight holds down.

    A table of weights moves by whole rows and whole columns. So `count` failures can show which
    layer suits a thousand planes, though they say little of any one plane.
    """
    moved, earned = weights, divide(earned, jnp.sum(earned))
    for axis in range(weights.ndim):
        others = tuple(other for other in range(weights.ndim) if other != axis)
        now, due, first = (jnp.sum(a, others, keepdims=True) for a in (weights, earned, guess))
        trust = _TRUST + (_TRUSTED_FAILURES + jnp.sum(first > 0, dtype=float)) / (count + 1)
        moved *= jnp.sqrt(divide(due + trust * first, now))
    return divide(moved, jnp.sum(moved))
