"""The result of an estimate."""

import html
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from . import _checks
from ._names import Layout, labels
from ._numerics import divide, effective_size, normalize, pick, relative_weights
from .diagnostics import Status, advice, interval, reliability_index
from .inputs import labelled
from .methods import ROUTES, Failures, History, Predicted
from .proposals import Model

_LEAST_FAILURES = 10
# A run with too wide an error bar is told the evaluations for this one.
_USEFUL_COV = 0.1
# Margins of exactly 0 are mentioned from this share of the failures, and warned of from this
# probability.
_NOTABLE_TIES, _COMMON_TIES = 0.05, 0.01
# More margins than this in one array are taken for a series, such as one over time.
FEW_MARGINS = 16


class UnreliableEstimateWarning(UserWarning):
    """A run ended with a status other than OK, or met NaN costs, or many margins of exactly 0.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings(action="error", category=mj.UnreliableEstimateWarning):
            mj.estimate(cost, 2, key=key, max_evaluations=24_000)  # raises unless it is ok
        ```
    """


class Result(eqx.Module):
    """A failure probability with its error bar, its verdict and what was learnt on the way.

    It is a pytree: under `vmap` each array gains a leading axis, and `result[i]` is one run.

    Attributes:
        probability: the estimate.
        log_probability: its logarithm, which holds where it underflows.
        std_error: its standard error.
        cov: the standard error over the estimate.
        margin_probabilities: the probability that each margin is at most 0.
        margin_std_errors: their standard errors.
        num_evaluations: the calls of the cost, with gradients counted as 3.
        status_code: the number of the `status`.
        effective_sample_size: how many equally weighted failures the estimate is worth.
        pareto_k: the tail shape of the largest weights; above 0.7 is heavy.
        proposal: the density of the final samples, in standard normal space. Each plane is three
            components, and unused ones have weight 0. If the `route` is subset simulation, it is
            the last one tried. For a system of parts, its fields show only its Gaussians, while
            `log_prob` and `sample` are those of the whole.
        history: a row for each batch, which prints as a table.
        num_nan: how many costs were NaN. They were counted as failures.
        nan_example: the first such input, in the user's variables.
        failures: weighted failing samples in standard normal space; see `sample_failures`.
        errors: the input and error of each sample that could not be evaluated.
        num_retries: the calls repeated after an error or made as a check, which `num_evaluations`
            leaves out.
        num_gradients: how many gradients were taken. Each is 3 of `num_evaluations`.
        num_coarse_evaluations: the calls of a `coarse` model, which `num_evaluations` leaves out.
        route_code: the number of the `route`.
        detection_limit: how far the run looked. It would have met any flat failure boundary with
            at least this probability behind it, 19 times in 20. A narrow mode is harder to meet.
            With discrete inputs, only the plain samples count.

    Example:
        ```python
        print(result)
        low, high = result.confidence_interval()
        failures = result.sample_failures(key, 10)
        ```
    """

    probability: Float[Array, ""]
    log_probability: Float[Array, ""]
    std_error: Float[Array, ""]
    cov: Float[Array, ""]
    margin_probabilities: Float[Array, " margins"]
    margin_std_errors: Float[Array, " margins"]
    num_evaluations: Int[Array, ""]
    status_code: Int[Array, ""]
    effective_sample_size: Float[Array, ""] | None
    pareto_k: Float[Array, ""] | None
    proposal: Model | None
    history: History | None
    num_nan: Int[Array, ""]
    nan_example: Any
    failures: Failures | None
    _num_plain: Int[Array, ""]
    _failure_values: Any  # `failures.x` in the user's variables, or None if they are the same
    _cholesky: Float[Array, "dim dim"] | None
    _variables: Layout = eqx.field(static=True)
    errors: tuple[tuple[Any, str], ...] = eqx.field(static=True, default=())
    num_retries: int = eqx.field(static=True, default=0)
    num_gradients: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.zeros((), int))
    route_code: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(0))
    # The input behind the status ROUNDING or BEYOND_THE_DATA; -1 for a margin that underflows, and
    # -2 for one that moves in steps.
    _saturated: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(-1))
    detection_limit: Float[Array, ""] = eqx.field(default_factory=lambda: jnp.ones(()))
    _predicted: Predicted | None = None
    _margins: Layout = eqx.field(static=True, default=())  # empty if the cost named none
    # For a process: the least margin at each moment of each of the `failures`.
    _path_margins: Float[Array, "groups batch moments"] | None = None
    num_coarse_evaluations: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.zeros((), int))

    @property
    def margin_names(self) -> tuple[str, ...]:
        """In the order of `margin_probabilities`, which for a dict is that of its sorted keys."""
        unnamed = (f"margin {i}" for i in range(self.margin_probabilities.shape[-1]))
        return tuple(labels(self._margins) or unnamed)

    @property
    def reliability_index(self) -> Array:
        """The beta for which the probability is Phi(-beta)."""
        return reliability_index(self.probability, self.log_probability)

    def reliability_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """`confidence_interval`, for the reliability index."""
        low, high = self.confidence_interval(level)
        return reliability_index(high), reliability_index(low)

    @property
    def route(self) -> Any:
        """What drew most of the estimate's samples, in words; its code under a trace or `vmap`."""
        return ROUTES[int(self.route_code)] if self._is_single else self.route_code

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the estimate passed every check."""
        return self.status_code == Status.OK.value

    @property
    def status(self) -> Any:
        """A `Status`; or its integer code as an array, under a trace or for a batch of runs."""
        return Status(int(self.status_code)) if self._is_single else self.status_code

    @property
    def message(self) -> str:
        """What happened, and what to try if the result is not `ok`."""
        if _checks.is_traced(self.status_code):
            raise ValueError("message needs a concrete result; inside jit, use ok or status.")
        if not self._is_single:
            return "\n".join(f"[{i}] {self[i].message}" for i in range(len(self.status_code)))
        message = advice(self.status, self.route, len(self.margin_probabilities))
        if self.status == Status.TOO_FEW_FAILURES and _USEFUL_COV < self.cov < math.inf:
            needed = float(
                f"{int(self.num_evaluations) * (float(self.cov) / _USEFUL_COV) ** 2:.1g}"
            )
            message += f" About {needed:,.0f} would give a standard error of {_USEFUL_COV:.0%}."
        if float(self.probability) == 0 and self.status == Status.NOT_CONVERGED:
            message += " No failure was found."
        if self.status == Status.ROUNDING:
            message += self._rounding()
        if self.status == Status.BEYOND_THE_DATA:
            message += f" It is {labels(self._variables)[int(self._saturated)]}."
        if self._tied_share >= _NOTABLE_TIES:
            message += (
                f" About {self._tied_share:.0%} of the failures have a margin of exactly 0, which "
                "counts as failure. If those runs are safe, add a small number to the margin."
            )
        if int(self.num_nan):
            with np.printoptions(threshold=12, precision=5, linewidth=200):
                example = jax.tree.map(
                    lambda leaf: str(np.asarray(leaf)), labelled(self.nan_example)
                )
            place = "input" if self._path_margins is None else "the state"
            message += f" {int(self.num_nan)} costs were NaN, the first at {place} {example}."
            if self.ok:
                message += " They were counted as failures, and are too unlikely to matter."
            else:
                message += self._both_ways()
        if self.errors:
            message += (
                f" {len(self.errors)} samples raised an error, the first being {self.errors[0][1]}"
            )
        return message

    @property
    def _tied_share(self) -> float:
        """Of the probability, by the last batch that failed. A surrogate's samples count alike."""
        if self.history is None:
            return 0.0
        length = int(self.history.length)
        costs, log_weights = (
            np.asarray(table, float)[:length]
            for table in (self.history.costs, self.history.log_weights)
        )
        for row in np.flatnonzero(np.any((costs <= 0) & (log_weights > -np.inf), axis=1))[-1:]:
            failed = np.where(costs[row] <= 0, log_weights[row], -np.inf)
            return float(np.average(costs[row] == 0, weights=np.exp(failed - failed.max())))
        return 0.0

    @property
    def _deserves_a_warning(self) -> bool:
        """Ties that are rare are a discrete margin's failures. Common ones are more often safe."""
        ties = self._tied_share
        common = ties >= _NOTABLE_TIES and ties * float(self.probability) >= _COMMON_TIES
        return bool(int(self.status_code) or int(self.num_nan) or common)

    def _rounding(self) -> str:
        if self._saturated < -1:
            return " A margin moves only in coarse steps; take no difference of large numbers."
        if self._saturated < 0:
            return " A margin underflows to 0, which counts as failure; give it larger units."
        return (
            f" Input {labels(self._variables)[int(self._saturated)]} moves only in coarse steps "
            "where the failures lie; give its distance from its bound or its mean, and write "
            "cdf(-u) for 1 - cdf(u)."
        )

    def _both_ways(self) -> str:
        probability, error = map(float, self.with_nans_safe())
        if not math.isfinite(error):
            return " Too few other failures were seen to give the probability with them safe."
        return (
            f" The probability is {float(self.probability):.4g} with them failed, and "
            f"{probability:.4g} +- {error:.2g} with them safe."
        )

    def with_nans_safe(self) -> tuple[Array, Array]:
        """The probability and its standard error if NaN costs are safe, and not failures.

        The run aims at NaNs too, so if they far outweigh the other failures the error is infinite.
        """
        failures, clean = self.failures, self.num_nan == 0
        if failures is None or failures.unknown is None:
            return jnp.where(clean, self.probability, jnp.nan), jnp.where(
                clean, self.std_error, jnp.inf
            )
        shape = (*self.num_nan.shape, -1)
        weights = normalize(relative_weights(failures.log_weights.reshape(shape)))
        real = jnp.where(failures.unknown.reshape(shape), 0, weights)
        share, size = jnp.sum(real, axis=-1), effective_size(real)
        cov = jnp.sqrt(jnp.maximum(divide(self.cov**2, share), divide(1 - share, size)))
        error = jnp.where(size < _LEAST_FAILURES, jnp.inf, self.probability * share * cov)
        return self.probability * jnp.where(clean, 1, share), jnp.where(
            clean, self.std_error, error
        )

    @property
    def _is_single(self) -> bool:
        return not _checks.is_traced(self.status_code) and self.status_code.ndim == 0

    def __getitem__(self, index: Any) -> "Result":
        if self.status_code.ndim == 0:
            raise TypeError("Only a batch of results, as from jax.vmap, can be indexed.")
        if isinstance(index, int) and not -len(self.status_code) <= index < len(self.status_code):
            raise IndexError(f"Run {index} is not in this batch of {len(self.status_code)}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def confidence_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A two-sided interval, symmetric in the log-odds.

        If no sample failed, or all did, it is the exact binomial interval from the samples of the
        prior. The interval holds only if the result is `ok`.
        """
        tail = (1 - _checks.between("level", level, 0, 1)) / 2
        estimate = self.probability, self.log_probability, self.cov, self.std_error
        return interval(*estimate, self._num_plain, tail)

    def sample_failures(self, key: PRNGKeyArray, n: int) -> Any:
        """`n` stored failures, resampled by weight with replacement, in the user's variables.

        All were simulated. Under a trace, a run with no failure gives NaN. A process gives paths:
        its `num_steps + 1` states along a second axis, held as they are after the failure.
        """
        n, key = _checks.count("n", n, 0), _checks.random_key(key)
        if self.status_code.ndim:
            raise ValueError("This is a batch of results; use result[i], or jax.vmap over it.")
        if self.failures is None:
            raise ValueError("This method stores no failures.")
        weights = relative_weights(self.failures.log_weights.ravel())
        found = jnp.any(weights > 0)
        if not _checks.is_traced(found) and not found:
            raise ValueError(f"There is no failure to sample. {self.message}")
        chosen = pick(weights, jax.random.uniform(key, (n,), weights.dtype))
        slot = jnp.divmod(chosen, self.failures.x.shape[1])

        def take(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray) and not _checks.is_traced(slot):
                return leaf[tuple(map(np.asarray, slot))]  # a black box's, in 64 bits
            leaf = jnp.asarray(leaf)
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return jnp.where(found, leaf[slot], jnp.nan) if is_float else leaf[slot]

        return jax.tree.map(take, self._stored_values())

    def _stored_values(self) -> Any:
        assert self.failures is not None
        return self.failures.x if self._failure_values is None else self._failure_values

    def to_dict(self) -> dict[str, Any]:
        """The summary in plain types, which JSON takes. A number that is not finite is None."""
        if not self._is_single:
            raise ValueError("This needs one concrete result; index a batch as result[i].")

        def number(value: Any) -> float | None:
            return float(value) if value is not None and math.isfinite(value) else None

        real = "probability log_probability std_error cov reliability_index detection_limit"
        whole = "num_evaluations num_coarse_evaluations num_gradients num_retries num_nan"
        margins = self.margin_probabilities.tolist(), self.margin_std_errors.tolist()
        return {
            **{name: number(getattr(self, name)) for name in real.split()},
            "confidence_interval": list(map(number, self.confidence_interval())),
            "reliability_interval": list(map(number, self.reliability_interval())),
            "ok": bool(self.ok),
            "status": self.status.name,
            "message": self.message,
            "route": self.route,
            **{name: int(getattr(self, name)) for name in whole.split()},
            "effective_sample_size": number(self.effective_sample_size),
            "pareto_k": number(self.pareto_k),
            "margins": [
                {"name": name, "probability": number(p), "std_error": number(error)}
                for name, p, error in zip(self.margin_names, *margins, strict=True)
            ],
        }

    def _by_margin(self) -> str:
        """All of a few margins, or the likeliest of many that have names."""
        values = self.margin_probabilities.tolist()
        if not self._margins:
            return ", ".join(f"{p:.3g}" for p in values) * (1 < len(values) <= FEW_MARGINS)
        pairs = list(zip(self.margin_names, values, strict=True))
        shown = pairs if len(pairs) <= FEW_MARGINS else sorted(pairs, key=lambda p: -p[1])[:4]
        rest = f", and {len(pairs) - len(shown):,} less likely" * (len(shown) < len(pairs))
        return ", ".join(f"{name} {p:.3g}" for name, p in shown) + rest

    def _rows(self) -> list[tuple[str, str]]:
        low, high = self.confidence_interval()
        beta = self.reliability_index, *self.reliability_interval()
        rows = [
            ("probability", f"{float(self.probability):.4g} +- {float(self.std_error):.2g}"),
            ("95% interval", f"[{float(low):.4g}, {float(high):.4g}]"),
            ("beta", "{:.3f}, in [{:.3f}, {:.3f}]".format(*map(float, beta))),
            ("evaluations", f"{int(self.num_evaluations):,}"),
        ]
        if self.num_coarse_evaluations:
            rows.append(
                ("coarse", f"{int(self.num_coarse_evaluations):,} more, of the coarse model")
            )
        if self.num_gradients:
            rows.append(
                ("gradients", f"{int(self.num_gradients):,}, counted as 3 evaluations each")
            )
        if self.route_code:
            rows.append(("route", self.route))
        if self.num_retries:
            rows.append(("retries", f"{self.num_retries:,}"))
        if margins := self._by_margin():
            rows.append(("by margin", margins))
        if self.detection_limit < 1:
            limit = f"{float(self.detection_limit):.0e}"
            words = (
                f"for other modes: a flat one of probability {limit} or more is met 19 times in 20"
            )
            rows.append(("looked", words))
        return [*rows, ("status", self.message)]

    def __repr__(self) -> str:
        if not self._is_single:
            return f"Result(probability={self.probability}, ok={self.ok})"
        return "\n".join(f"{name:<14}{value}" for name, value in self._rows())

    def _repr_html_(self) -> str | None:
        if not self._is_single:
            return None
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (cell("th", name) + cell("td", html.escape(value)) for name, value in self._rows())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
