"""Plots of a result. Each draws on the axes given, or on new ones, and returns them.

They need matplotlib: the extra `plots`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._result import Result
from ..problems import Problem
from ..problems._base import base_problem
from ..problems._branches import BETA, Branches
from ..problems._f16 import F16GCAS, STALL_ANGLE
from ..problems._oscillator import TIME_STEP, Oscillator
from ._exceedance import exceedance_curve
from ._modes import mode_labels
from ._ranking import rank_inputs
from ._stored import population, require_single, stored

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import PercentFormatter
except ImportError as error:
    raise ImportError(
        'The plots need matplotlib: install the extra, as in pip install ".[plots]".'
    ) from error

__all__ = ["convergence", "exceedance", "modes", "ranking", "trajectories", "weights"]

_BLUE, _RED, _GREY = "#1f5fa8", "#d62728", "#9a9a9a"


def _axes(ax: Axes | None, **labels: Any) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The probability of each level's threshold, then the running estimate, against evaluations."""
    require_single(result)
    if (history := result.history) is None:
        raise ValueError("This result's method keeps no history.")
    ax = _axes(ax, xlabel="evaluations", ylabel="probability", yscale="log", title="Convergence")
    columns = history.num_evaluations, history.log_probability, history.threshold
    spent, log_probability, threshold = (
        np.asarray(column, float)[: int(history.length)] for column in columns
    )
    probability, above = (
        np.where(np.isfinite(log_probability), np.exp(log_probability), np.nan),
        threshold > 0,
    )
    ax.plot(spent, probability, color=_GREY, lw=1)
    ax.plot(spent[above], probability[above], "o", color=_GREY, label="threshold above 0")
    ax.plot(spent[~above], probability[~above], "o", color=_BLUE, label="threshold 0")
    if result.probability > 0:
        ax.axhspan(
            *map(float, result.confidence_interval()), color=_BLUE, alpha=0.25, label="95% interval"
        )
    else:
        ax.set_ylim(1e-6, 1)
    ax.set_xlim(0, 1.03 * int(result.num_evaluations))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.locator_params(axis="x", nbins=5)
    ax.legend(frameon=False)
    return ax


def weights(result: Result, ax: Axes | None = None) -> Axes:
    """The stored failures' weights, largest first. A steep start is a heavy tail."""
    ordered = np.sort(stored(result).weights)[::-1]
    figures = {
        "effective size {:,.0f}": result.effective_sample_size,
        "Pareto k {:.2f}": result.pareto_k,
    }
    summary = "\n".join(text.format(float(v)) for text, v in figures.items() if v is not None)
    ax = _axes(
        ax, xlabel="failure, by rank of weight", ylabel="share of the estimate", title="Weights"
    )
    ax.loglog(np.arange(1, len(ordered) + 1), ordered, color=_BLUE)
    ax.axhline(1 / len(ordered), color=_GREY, ls="--", label="equal weights")
    ax.set_ylim(0.01 / len(ordered), 3 * ordered[0])
    ax.legend(frameon=False, title=summary, loc="lower left")
    return ax


def modes(result: Result, ax: Axes | None = None) -> Axes:
    """The failures by mode, in the plane of standard normal space where they lie furthest out."""
    failures = population(result)
    labels, x = mode_labels(result, failures), np.pad(failures.x, ((0, 0), (0, 1)))
    points = x @ np.linalg.eigh(x.T @ x)[1][:, :-3:-1]
    ax = _axes(
        ax,
        xlabel="first principal direction",
        ylabel="second principal direction",
        title="Failure modes" + ("" if failures.slots else ", as the surrogate predicts them"),
    )
    for label in range(labels.max() + 1):
        inside = labels == label
        text = f"{failures.weights[inside].sum():.1%}, margin {failures.margin[inside][0]}"
        ax.plot(*points[inside][:400].T, ".", ms=4, alpha=0.6, label=text if label < 8 else None)
    ax.plot(0, 0, "k+")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(
        frameon=False, markerscale=3, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return ax


def ranking(
    result: Result,
    ax: Axes | None = None,
    *,
    groups: Mapping[str, Sequence[str | int]] | None = None,
    top: int = 12,
) -> Axes:
    """The `top` inputs, or groups, of `rank_inputs`."""
    shares = list(rank_inputs(result, groups).items())[:top][::-1]
    ax = _axes(ax, xlabel="share of importance", title="Which inputs matter")
    ax.barh(range(len(shares)), [share for _, share in shares], color=_BLUE)
    ax.set_yticks(range(len(shares)), [name for name, _ in shares], parse_math=False)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def exceedance(result: Result, ax: Axes | None = None) -> Axes:
    """P(cost <= t), with its 95% band."""
    curve = exceedance_curve(result)
    ax = _axes(
        ax, xlabel="threshold t", ylabel="P(cost ≤ t)", yscale="log", title="Exceedance curve"
    )
    ax.plot(curve.thresholds, curve.probability, color=_BLUE)
    ax.fill_between(curve.thresholds, curve.low, curve.high, color=_BLUE, alpha=0.25, lw=0)
    ax.axvline(0, color=_RED, lw=1)
    return ax


def trajectories(problem: Problem, failures: Any, safe: Any, ax: Axes | None = None) -> Axes:
    """A built-in problem's failing samples in red among safe ones in grey, as the paper draws them.

    The failure region is shaded.
    """
    problem, ax = base_problem(problem), _axes(ax)
    if not isinstance(problem, Branches | Oscillator | F16GCAS):
        raise TypeError(
            f"trajectories draws the three built-in problems; got a {type(problem).__name__}."
        )
    everything = np.asarray(problem.trajectories(jnp.concatenate([safe, failures])))
    shade: dict[str, Any] = {"color": _RED, "alpha": 0.13, "lw": 0}
    for paths, colour in zip(np.split(everything, [len(safe)]), (_GREY, _RED), strict=True):
        line: dict[str, Any] = {"color": colour, "lw": 0.5, "alpha": 0.45}
        if isinstance(problem, Branches):
            ax.plot(*paths.T, ".", color=colour, ms=3)
        elif isinstance(problem, Oscillator):
            ax.plot(TIME_STEP * np.arange(1, paths.shape[1] + 1), paths.T, **line)
        else:
            ax.plot(np.degrees(paths[..., 1].T), paths[..., 0].T, **line)
    if isinstance(problem, Branches):
        a = np.array([-5, -BETA, 0, BETA, 5])
        for side in (-1, 1):
            ax.fill_between(a, side * np.maximum(BETA - np.abs(a), 0), side * 5, **shade)
        ax.set(
            xlim=(-5, 5), ylim=(-5, 5), xlabel="first half-sum / √d", ylabel="second half-sum / √d"
        )
    elif isinstance(problem, Oscillator):
        for limit in problem.limits:  # only the last displacement counts
            ax.fill_between([1.96, 2.1], limit, np.sign(limit), color=_RED, alpha=0.25, lw=0)
        ax.set(xlim=(0, 2.1), ylim=(-0.3, 0.3), xlabel="time (s)", ylabel="displacement (m)")
    else:
        ax.fill_between([-5, np.degrees(STALL_ANGLE)], -200, 0, **shade)
        ax.axvspan(np.degrees(STALL_ANGLE), 32, **shade)
        ax.set(
            xlim=(-5, 32), ylim=(-200, 1100), xlabel="angle of attack (°)", ylabel="altitude (ft)"
        )
    return ax
