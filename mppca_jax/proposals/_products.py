"""A mixture in which the inputs are independent within each component."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import pick
from ._cells import bounds, cells_of, chance_between, passed, score_between


class Products(eqx.Module):
    """Each component gives each cell of each input its own chance. Within a cell it is the prior.

    A discrete input has a cell for each value, so a weight depends on the values alone.

    Attributes:
        log_ratios: log(a cell's chance / its chance under the prior).
    """

    weights: Float[Array, " components"]
    edges: Float[Array, "dim edges"]
    is_discrete: Bool[Array, " dim"]
    log_ratios: Float[Array, "dim cells components"]

    def component_log_ratios(self, x: Float[Array, "n dim"]) -> Float[Array, "components n"]:
        return log_ratios_at(self.log_ratios, cells_of(self.edges, x))

    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """log(density / prior)."""
        terms = self.component_log_ratios(x) + jnp.log(self.weights)[:, None]
        return jax.nn.logsumexp(terms, axis=0)

    def draw(self, quantiles: Float[Array, " n"], noise: Array, key: PRNGKeyArray) -> Array:
        """A sample for each standard normal row, from the component at that quantile."""
        (dim, count), (low, high) = self.edges.shape, bounds(self.edges)
        chances = chance_between(low, high) * jnp.exp(self.log_ratios.transpose(2, 0, 1))
        below = jnp.cumsum(chances, axis=2)
        starts = (pick(self.weights, quantiles)[:, None] * dim + jnp.arange(dim)) * count
        below = jnp.where(low[:, 1:] < jnp.inf, below[..., :-1] / below[..., -1:], 1)
        cells = jnp.arange(dim), passed(below.ravel(), starts, count, ndtr(noise))
        return score_between(low[cells], high[cells], _random.uniform(key, noise.shape))


def log_ratios_at(table: Array, cells: Int[Array, "n dim"]) -> Float[Array, "components n"]:
    return jnp.sum(table[jnp.arange(len(table)), cells], axis=1).T
