"""The paper's figure, to docs/images/failures.png: python -m benchmarks.figure"""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from mppca_jax.analysis import plots
from mppca_jax.bench import _cases, _config, _scores, _trials
from mppca_jax.bench.__main__ import CACHE, use_compilation_cache
from mppca_jax.bench._reference import reference_failures

ROOT = Path(__file__).parents[1]
ROWS = ("Branches 40", "Oscillator 100", "F-16")
FAILURES, SAFE = 40, 160


def main():
    use_compilation_cache(CACHE)
    cases = [
        case
        for name in ("paper", "ours")
        for case in _cases.build(_config.read(ROOT / "configs" / f"{name}.toml"), ROOT)
        if name == "paper" or case.method == "default"
    ]
    figure = Figure(figsize=(16, 8.2), layout="constrained")
    for label, axes in zip(ROWS, figure.subplots(3, 6, sharey="row"), strict=True):
        row = [case for case in cases if case.problem == label]
        problem = row[0].cost.problem
        x = np.random.default_rng(0).normal(size=(SAFE + 20, problem.dim))
        safe = x[np.asarray(row[0].cost.batch(x)) > 0][:SAFE]
        columns = {"Monte Carlo": reference_failures(problem, CACHE, FAILURES)[0]}
        for case in row:
            ((_, result, *_),) = _trials.results(case, [0], jax.devices()[:1], 1)
            title = case.method + ("" if result.ok else " (not ok)")
            columns[title] = _scores.generated_failures(case, result, jax.random.key(1))[:FAILURES]
        for ax, (title, failures) in zip(axes, columns.items(), strict=True):
            plots.trajectories(problem, failures, safe, ax).set_title(title, fontsize=11)
            ax.set_ylabel(f"{label}\n{ax.get_ylabel()}" if ax is axes[0] else "")
    figure.savefig(ROOT / "docs" / "images" / "failures.png", dpi=90)


if __name__ == "__main__":
    main()
