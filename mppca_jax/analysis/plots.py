"""Plots of a result. Each draws on the axes given, or on new ones, and returns them.

They need matplotlib: the extra `plots`.
"""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from .. import _checks
from .._result import Result
from ..problems import (
    BETA,
    F16GCAS,
    STALL_ANGLE,
    TIME_STEP,
    Branches,
    Oscillator,
    Problem,
    base_problem,
)
from ._exceedance import curve_of
from ._fragility import Fragility
from ._modes import failing_steps, groups as mode_groups, groups_of_paths, series_of
from ._ranking import members_of, ranking_of
from ._stored import correlation_factor, population, require_single, stored
from ._times import times_of

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import PercentFormatter
except ImportError as error:
    raise ImportError(
        'The plots need matplotlib: install the extra, as in pip install ".[plots]".'
    ) from error

__all__ = [
    "convergence",
    "exceedance",
    "failure_by_time",
    "fragility",
    "modes",
    "paths",
    "ranking",
    "timing",
    "trajectories",
    "weights",
]

_BLUE, _RED, _GREY = "#1f5fa8", "#d62728", "#9a9a9a"
_MOST_COLOURS = 10


def _axes(ax: Axes | None, **labels: Any) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _titled(result: Result, ax: Axes | None, title: str, **labels: Any) -> Axes:
    ax = _axes(ax, **labels)
    if result.ok:
        ax.set_title(title)
    else:
        ax.set_title(f"{title}\nUnreliable: {result.status.name}", color=_RED)
    return ax


def _legend(ax: Axes, **options: Any) -> None:
    """Names are the user's: one may start with an underscore, or hold dollars."""
    lines = [line for line in ax.lines if line.get_gid()]
    legend = ax.legend(lines, [" "] * len(lines), frameon=False, fontsize="small", **options)
    for text, line in zip(legend.texts, lines, strict=True):
        text.set(text=line.get_gid(), parse_math=False)


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The probability of each level's threshold, then the running estimate, against evaluations.

    Args:
        result: one estimate.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        mj.analysis.plots.convergence(result)
        ```
    """
    require_single(result)
    if (history := result.history) is None:
        raise ValueError("This result's method keeps no history.")
    ax = _titled(
        result, ax, "Convergence", xlabel="evaluations", ylabel="probability", yscale="log"
    )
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
    """The stored failures' weights, largest first. A steep start is a heavy tail.

    Args:
        result: one estimate.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        mj.analysis.plots.weights(result)
        ```
    """
    ordered = np.sort(stored(result).weights)[::-1]
    figures = {
        "effective size {:,.0f}": result.effective_sample_size,
        "Pareto k {:.2f}": result.pareto_k,
    }
    summary = "\n".join(text.format(float(v)) for text, v in figures.items() if v is not None)
    ax = _titled(
        result, ax, "Weights", xlabel="failure, by rank of weight", ylabel="share of the estimate"
    )
    ax.loglog(np.arange(1, len(ordered) + 1), ordered, color=_BLUE)
    ax.axhline(1 / len(ordered), color=_GREY, ls="--", label="equal weights")
    ax.set_ylim(0.01 / len(ordered), 3 * ordered[0])
    ax.legend(frameon=False, title=summary, loc="lower left")
    return ax


def modes(result: Result, ax: Axes | None = None) -> Axes:
    """The failures by mode, in the plane of standard normal space where they lie furthest out.

    If most of them are failures of a series of margins, it draws their `timing` instead.

    Args:
        result: one estimate.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        mj.analysis.plots.modes(result)
        ```
    """
    failures = population(result)
    found, x = mode_groups(result, failures), np.pad(failures.x, ((0, 0), (0, 1)))
    shares = [failures.weights[group.inside].sum() for group in found]
    if sum(s for s, group in zip(shares, found, strict=True) if group.timing is not None) > 0.5:
        return timing(result, ax)
    points = x @ np.linalg.eigh(x.T @ x)[1][:, :-3:-1]
    title = "Failure modes" + ("" if failures.slots else ", as the surrogate predicts them")
    ax = _titled(
        result, ax, title, xlabel="first principal direction", ylabel="second principal direction"
    )
    entries = [(group.name, group.inside) for group in found]
    if len(entries) > _MOST_COLOURS:
        entries[_MOST_COLOURS - 1 :] = [
            ("other", np.any([inside for _, inside in entries[_MOST_COLOURS - 1 :]], axis=0))
        ]
    for name, inside in entries:
        share = failures.weights[inside].sum()
        # A rare mode has as many samples as a likely one, and must not look as large.
        shown = points[inside][:: -(-inside.sum() // int(10 + 600 * np.sqrt(share)))]
        ax.plot(*shown.T, ".", ms=4, alpha=0.6, gid=f"{_percent(share)}, {name}")
    ax.plot(0, 0, "k+")
    ax.set_aspect("equal", adjustable="datalim")
    _legend(ax, markerscale=3, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 5e-4 else "under 0.05%"


def timing(result: Result, ax: Axes | None = None) -> Axes:
    """When a system fails: for each series of margins, the step at which a failure is deepest.

    For a process it is the step of the failure, counted from 1, for each margin.

    Args:
        result: that of a process, or of a cost with an array of over 16 margins.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        method = mj.MonteCarlo()
        walk = mj.estimate(lambda x: 9 - jnp.cumsum(x), 20, key=key, method=method)
        mj.analysis.plots.timing(walk)
        ```
    """
    require_single(result)
    if is_process := result._path_margins is not None:
        failures = stored(result)
        groups = groups_of_paths(result, failures)
    else:
        failures = population(result)
        if not series_of(result):
            raise ValueError(
                "timing needs a series: return an array of over 16 margins, one for each time step."
            )
        groups = mode_groups(result, failures)
    ax = _titled(
        result,
        ax,
        "When it fails",
        xlabel="step of the failure" if is_process else "step of the least margin",
        ylabel="share of the failures per step",
    )
    size = 1 / np.sum(failures.weights**2) / correlation_factor(result, failures.weights)
    for name, inside, shares, _ in groups:
        share = failures.weights[inside].sum()
        text = f"{_percent(share)}, {name}"
        if shares is None:
            ax.plot([], [], " ", gid=f"{text} (not a series)")
            continue
        # Steps are pooled, so that the noise of the samples does not look like a pattern.
        width = int(np.ceil(1 / np.sum(shares**2) / max(np.sqrt(share * size) / 2, 1)))
        edges = np.append(np.arange(0, len(shares), width), len(shares))
        heights = share * np.add.reduceat(shares, edges[:-1]) / np.diff(edges)
        ax.plot(edges - 0.5, np.append(heights, heights[-1]), drawstyle="steps-post", gid=text)
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
    return ax


def paths(
    result: Result,
    ax: Axes | None = None,
    *,
    quantity: Callable[[Any], Any] | None = None,
    count: int = 30,
) -> Axes:
    """A process's failing paths, drawn by weight, each up to its failure.

    Args:
        result: that of a process.
        ax: the axes to draw on; by default new ones.
        quantity: gives the number to draw from one state of a path; by default its least margin.
        count: how many paths to draw.

    Returns:
        The axes.

    Example:
        ```python
        walk = mj.process(
            lambda key: 0.0, lambda x, key: x + jax.random.normal(key), lambda x: 10 - x, 10
        )
        found = mj.estimate(walk, key=key, max_evaluations=24_000, method=mj.Splitting())
        mj.analysis.plots.paths(found)
        ```
    """
    failures, count = stored(result), _checks.count("count", count)
    if result._path_margins is None:
        raise ValueError("paths needs the result of an mj.process.")
    assert failures.slots
    rows = np.searchsorted(np.cumsum(failures.weights), (np.arange(count) + 0.5) / count)
    label = "least margin" if quantity is None else ""
    ax = _titled(result, ax, "Failing paths", xlabel="step", ylabel=label)
    steps, margins = failing_steps(result, failures), np.asarray(result._path_margins)
    states = jax.device_get(result._failure_values)
    for row in rows:
        slot, moments = tuple(index[row] for index in failures.slots), range(steps[row] + 1)
        values = margins[slot][moments]
        if quantity is not None:
            values = [quantity(jax.tree.map(itemgetter((*slot, t)), states)) for t in moments]
        ax.plot(values, color=_BLUE, lw=0.6, alpha=0.5)
        ax.plot(steps[row], values[-1], ".", color=_RED, ms=4)
    if quantity is None:
        ax.axhline(0, color=_RED, lw=1)
    return ax


def ranking(
    result: Result,
    ax: Axes | None = None,
    *,
    groups: Mapping[str, Sequence[str | int]] | None = None,
    top: int = 12,
) -> Axes:
    """The `top` inputs, or groups, of `rank_inputs`, with 95% error bars and a bar for the rest.

    Inputs that their errors cannot tell from the first one left out go with the rest.

    Args:
        result: an estimate for a cost of inputs.
        ax: the axes to draw on; by default new ones.
        groups: as for `rank_inputs`.
        top: the most bars.

    Returns:
        The axes.

    Example:
        ```python
        mj.analysis.plots.ranking(result)
        ```
    """
    ranks, top = ranking_of(result, groups), _checks.count("top", top)
    names, shares, errors = (
        list(ranks),
        *(np.array(list(d.values())) for d in (ranks, ranks.errors)),
    )
    shown, title = len(names), "Which inputs matter"
    if len(names) > top:
        # Among many equal inputs, some lead by chance. Each error is itself noisy.
        noise = np.maximum(errors[:top], np.median(errors[top : 2 * top]))
        clear = shares[:top] - shares[top] > special.ndtri(1 - 0.025 / len(names)) * noise
        shown = int(np.argmin(np.append(clear, False)))
    if not shown:
        ax = _titled(
            result, ax, "No input stands out", xlabel="input", ylabel="share of importance"
        )
        order = [names.index(name) for name in members_of(result, groups)]
        ax.errorbar(
            range(len(names)), shares[order], 1.96 * errors[order], fmt=".", color=_BLUE, lw=0.4
        )
        ax.set_ylim(bottom=0)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        return ax
    ax, rest = _titled(result, ax, title, xlabel="share of importance"), len(names) - shown
    ax.barh(range(shown), shares[:shown][::-1], xerr=1.96 * errors[:shown][::-1], color=_BLUE)
    if rest:
        ax.barh(-1, shares[shown:].sum(), color=_GREY)
    ticks = [f"the other {rest:,} together"] * bool(rest) + names[:shown][::-1]
    ax.set_yticks(range(-bool(rest), shown), ticks, parse_math=False)
    ax.set_xlim(0, min(ax.get_xlim()[1], 1.02))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def exceedance(result: Result, ax: Axes | None = None) -> Axes:
    """P(cost <= t), with its 95% band.

    Args:
        result: one estimate.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        mj.analysis.plots.exceedance(result)
        ```
    """
    curve = curve_of(result)
    ax = _titled(
        result, ax, "Exceedance curve", xlabel="threshold t", ylabel="P(cost ≤ t)", yscale="log"
    )
    ax.plot(curve.thresholds, curve.probability, color=_BLUE)
    ax.fill_between(curve.thresholds, curve.low, curve.high, color=_BLUE, alpha=0.25, lw=0)
    ax.axvline(0, color=_RED, lw=1)
    return ax


def fragility(curve: Fragility, ax: Axes | None = None) -> Axes:
    """A fragility curve, with 95% error bars. Values that are not `ok` are red.

    Args:
        curve: what `analysis.fragility` returned.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        curve = mj.analysis.fragility(
            lambda x: 4 - x.sum(), 2, "x[0]", [0, 1], key=key, max_evaluations=200
        )
        mj.analysis.plots.fragility(curve)
        ```
    """
    if not isinstance(curve, Fragility):
        raise TypeError(f"curve must be what fragility returned; got a {type(curve).__name__}.")
    ax = _axes(ax, title="Fragility curve", ylabel="probability of failure", yscale="log")
    ax.set_xlabel(curve.name, parse_math=False)
    order, ok = np.argsort(curve.values), np.array([bool(r.ok) for r in curve.results])
    ax.plot(curve.values[order], curve.probability[order], color=_GREY, lw=1)
    for shown, colour in ((ok, _BLUE), (~ok, _RED)):
        points = curve.values[shown], curve.probability[shown], 1.96 * curve.std_error[shown]
        ax.errorbar(*points, fmt="o", ms=4, color=colour)
    if not curve.ok:
        ax.set_title("Fragility curve\nUnreliable where red", color=_RED)
    return ax


def failure_by_time(result: Result, ax: Axes | None = None) -> Axes:
    """The probability of having failed by each step, with its 95% band.

    Args:
        result: one estimate.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        mj.analysis.plots.failure_by_time(result)
        ```
    """
    times = times_of(result)
    ax = _titled(result, ax, "Failure by time", xlabel="step", ylabel="probability", yscale="log")
    seen = times.probability > 0
    steps, probability = times.steps[seen], times.probability[seen]
    factor = np.exp(np.minimum(1.96 * times.std_error[seen] / probability, 3))
    ax.plot(steps, probability, color=_BLUE)
    ax.fill_between(
        steps, probability / factor, probability * factor, color=_BLUE, alpha=0.25, lw=0
    )
    ax.set(xlim=times.steps[[0, -1]], ylim=(max(ax.get_ylim()[0], probability[-1] / 1e4), None))
    return ax


def trajectories(problem: Problem, failures: Any, safe: Any, ax: Axes | None = None) -> Axes:
    """A built-in problem's failing samples in red among safe ones in grey, as the paper draws them.

    The failure region is shaded.

    Args:
        problem: one of `mj.problems`.
        failures: its failing samples, in rows.
        safe: its safe ones.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        ```python
        problem = mj.problems.Branches(2)
        x = 2 * jax.random.normal(key, (200, 2))
        failed = problem.batch(x).min(axis=1) <= 0
        mj.analysis.plots.trajectories(problem, x[failed], x[~failed])
        ```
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
