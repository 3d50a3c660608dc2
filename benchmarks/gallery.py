"""Run each example, for the gallery's pictures and output: python -m benchmarks.gallery"""

import contextlib
import io
import json
import runpy
import sys
import tempfile

import jax
import numpy as np
from matplotlib.figure import Figure

from mppca_jax.analysis import failure_modes, plots

from .cheap_models import PLATE_BUDGETS, PLATE_SEEDS
from .common import RESULTS, ROOT, save

KEY = jax.random.key(1)


def among_ordinary(ax, ordinary, failing, limits, **labels):
    ax.plot(np.transpose(ordinary), color="0.75", lw=0.6)
    ax.plot(np.transpose(failing), color="tab:red", lw=1)
    for limit in limits:
        ax.axhline(limit, color="k", ls="--", lw=1)
    ax.set(title="Failures, among ordinary runs", **labels)
    ax.spines[["top", "right"]].set_visible(False)


def samples(found, dim):
    return jax.random.normal(KEY, (40, dim)), found["result"].sample_failures(KEY, 4)


def f16(found, ax):
    ordinary = jax.random.normal(KEY, (160, 202))
    plots.trajectories(found["jet"], found["result"].sample_failures(KEY, 40), ordinary, ax)


def ship(found, ax):
    paths = map(jax.vmap(found["roll"]), samples(found, 121))
    among_ordinary(ax, *paths, [-0.5, 0.5], xlabel="time (half seconds)", ylabel="roll (rad)")


def pendulum(found, ax):
    cost = found["cost"]
    paths = (cost.replay(x, found["episode"]) for x in samples(found, cost.dim))
    among_ordinary(ax, *paths, [-0.23, 0.23], xlabel="step", ylabel="angle once caught (rad)")
    ax.set_ylim(-0.4, 0.4)


def queue(found, ax):
    cost, limit = found["cost"], found["LIMIT"]
    waits = ([limit - run["patience"] for run in cost.replay(x)] for x in samples(found, cost.dim))
    among_ordinary(ax, *waits, [limit], xlabel="customer", ylabel="wait")


def curve(ax, x, probabilities, label):
    ax.semilogy(x, probabilities, "o-")
    ax.set(xlabel=label, ylabel="probability of failure")
    ax.spines[["top", "right"]].set_visible(False)


def cut_sets(found, ax):
    modes = failure_modes(found["result"])[:8][::-1]
    ax.barh([mode.name for mode in modes], [mode.share for mode in modes])
    ax.set(title="The likeliest cut sets", xlabel="share of the probability")
    ax.spines[["top", "right"]].set_visible(False)


def error_by_runs(_, ax):
    """From `python -m benchmarks.cheap_models`."""
    rows = json.loads((RESULTS / "cheap_models.json").read_text())
    ways = {
        "plain": "the fine mesh alone",
        "gradient": "with its adjoint",
        "coarse": "with the coarse mesh",
    }
    for way, label in ways.items():
        errors = [100 * rows[f"{way}/plate/{budget}"]["rmse"] for budget in PLATE_BUDGETS]
        ax.loglog(PLATE_BUDGETS, errors, "o-", label=label)
    ax.set(
        title=f"RMSE over {PLATE_SEEDS} seeds",
        xlabel="fine runs, with an adjoint as 3",
        ylabel="error (%)",
    )
    ax.set_xticks(PLATE_BUDGETS, map(str, PLATE_BUDGETS))
    ax.set_xticks([], minor=True)
    ax.set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    ax.set_yticks([], minor=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)


def of_result(plot):
    return lambda found, ax: plot(found["result"], ax)


# For each example: its heading, and its picture from the names that it leaves.
EXAMPLES = {
    "f16": ("An F-16 in a dive", f16),
    "structure": ("A cantilever beam", of_result(plots.ranking)),
    "heat_conduction": ("A plate in finite elements", error_by_runs),
    "dike": ("A dike", lambda found, ax: plots.fragility(found["curve"], ax)),
    "power_grid": ("A power grid", cut_sets),
    "diffrax_model": ("A ship in waves", ship),
    "gain_sweep": (
        "A sweep of a gain",
        lambda found, ax: curve(ax, found["gains"], found["probabilities"], "gain"),
    ),
    "tune_damping": (
        "Tuning by gradient descent",
        lambda found, ax: curve(ax, *np.transpose(found["steps"]), "damping"),
    ),
    "gymnax_pendulum": ("A gymnax pendulum", pendulum),
    "gymnasium_cartpole": ("A Gymnasium cart-pole", of_result(plots.paths)),
    "simpy_queue": ("A SimPy queue", queue),
    "scipy_ode": ("A SciPy ODE", of_result(plots.exceedance)),
    "external_program": ("Ask and tell", of_result(plots.convergence)),
    "spice/low_pass": ("A circuit in ngspice", of_result(plots.modes)),
}


def main(names):
    for name in names:
        output = io.StringIO()
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(output),
        ):
            found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        figure = Figure(figsize=(6.4, 3.8), layout="constrained")
        EXAMPLES[name][1](found, figure.add_subplot())
        figure.savefig(ROOT / "docs" / "images" / f"{name.split('/')[-1]}.png", dpi=110)
        save("gallery.json", name, {"about": found["__doc__"], "output": output.getvalue()})


if __name__ == "__main__":
    main(sys.argv[1:] or EXAMPLES)
