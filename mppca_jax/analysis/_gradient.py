"""The failure probability as a differentiable function of a simulator's parameters."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .. import _checks
from .._numerics import divide
from .._result import Result, UnreliableEstimateWarning
from ..evaluation import one_sample
from ..inputs import Inputs, as_inputs
from ..methods import SUBSET, log_prior
from ._stored import require_inputs, warn_unless_ok

# The kernel's width times the reliability index. The bias on a flat boundary is its 4th power / 8.
_WIDTH = 0.45


def differentiable_probability(
    cost: Callable[[Any, Any], Any],
    inputs: int | Inputs,
    result: Result,
    *,
    key: PRNGKeyArray,
    num_samples: int = 40_000,
) -> Callable[[Any], Array]:
    """A function from parameters to the failure probability, for `jax.grad` and optax.

    It draws `num_samples` from the result's proposal once. Each call simulates all of them, and
    its value is plain importance sampling. Its derivative is that of the boundary's movement,
    -E[delta(f) df/dparameters], with a fourth-order Gaussian kernel for delta. The kernel acts on
    f / |df/dx|, the distance to the boundary, so the margins' units do not matter.

    The bias is 0.5% on a flat boundary, and grows where the boundary bends or breaks within about
    0.45 / beta of itself. A cost with no slope gives derivative 0. Second derivatives are not
    meaningful. Run `estimate` again once the probability has changed about tenfold, since the
    proposal no longer fits by then.

    Args:
        cost: `cost(parameters, sample)`, a JAX function. The parameters are any pytree.
        inputs: those of that estimate.
        result: an estimate at parameters near those of interest.
        key: a JAX random key.
        num_samples: the samples that each call simulates.

    Returns:
        A JAX function from the parameters to the probability.

    Example:
        ```python
        probability = mj.analysis.differentiable_probability(
            lambda limit, x: jnp.array([limit, 3.5]) - x, 2, result, key=key
        )
        print(jax.grad(probability)(3.0))  # about -0.0044
        ```
    """
    inputs, num_samples = as_inputs(inputs), _checks.count("num_samples", num_samples)
    require_inputs(result)
    if result.proposal is None:
        raise ValueError("This needs a result with a proposal: use CrossEntropy or SequentialIS.")
    if result.proposal.dim != inputs.dim:
        raise ValueError(
            f"The result has dimension {result.proposal.dim}, but inputs has {inputs.dim}."
        )
    if not _checks.is_traced(result):
        warn_unless_ok(result)
    if not _checks.is_traced(result.route_code) and result.route_code == SUBSET:
        warnings.warn(
            "This run turned to subset simulation because its proposal covered the failures "
            "poorly, so the value and gradient from that proposal may be low. Estimate with "
            "gradients or margins, or with more evaluations.",
            UnreliableEstimateWarning,
            stacklevel=2,
        )
    x = lax.stop_gradient(result.proposal.sample(key, num_samples))
    weights = lax.stop_gradient(jnp.exp(log_prior(x) - result.proposal.log_prob(x)))
    index = -jax.scipy.special.ndtri(jnp.clip(result.probability, 1e-30, 0.05))
    width = lax.stop_gradient(_WIDTH / index)

    def margins_at(parameters: Any, u: Array) -> Array:
        return one_sample(lambda value: cost(parameters, value), inputs(u)).ravel().astype(u.dtype)

    def probability(parameters: Any) -> Array:
        fixed = lax.stop_gradient(parameters)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def term(u: Array) -> Array:
            margins = margins_at(parameters, u)
            jacobian = jax.jacrev(lambda u: margins_at(fixed, u))(u)
            slopes = jnp.linalg.norm(jacobian, axis=1)
            usable = jnp.isfinite(margins) & (slopes > 0)
            distances = divide(jnp.where(usable, margins, 0), jnp.where(usable, slopes, 0)) / width
            # A margin with no slope is as far from its boundary as the kernel can see.
            distance = jnp.min(jnp.where(usable, distances, jnp.where(margins > 0, 10, -10)))
            at = jnp.clip(lax.stop_gradient(distance), -10, 10)
            kernel = (3 - at**2) / 2 * jax.scipy.stats.norm.pdf(at)
            return jnp.where(jnp.all(margins > 0), 0, 1) - kernel * (
                distance - lax.stop_gradient(distance)
            )

        return jnp.mean(weights * lax.map(term, x, batch_size=1000))

    return probability
