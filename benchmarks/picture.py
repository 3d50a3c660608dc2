"""The README's picture, from the README's own code: python -m benchmarks.picture"""

import re

import jax
from matplotlib.figure import Figure

from mppca_jax.analysis import plots

from .common import ROOT


def main():
    names = {}
    for block in re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S
    ):
        exec(block, names)
    result, sway, key = names["mast"], jax.vmap(names["sway"]), jax.random.key(1)
    low, high = result.confidence_interval()
    figure = Figure(figsize=(13, 3.9), layout="constrained")
    figure.suptitle(
        f"The mast fails with probability {result.probability:.2e} (95% interval {low:.2e} to "
        f"{high:.2e}), from {result.num_evaluations:,} evaluations"
    )
    paths, when, limits = figure.subplots(1, 3)
    paths.plot(sway(jax.random.normal(key, (60, 100))).T, color="0.75", lw=0.6)
    paths.plot(sway(result.sample_failures(key, 5)).T, color="tab:red", lw=1)
    paths.hlines([-2, 2], 0, 99, "k", "dashed", lw=1)
    paths.set(title="Five failures, among ordinary runs", xlabel="time step", ylabel="sway")
    paths.spines[["top", "right"]].set_visible(False)
    plots.timing(result, when)
    plots.exceedance(result, limits)
    figure.savefig(ROOT / "docs" / "answer.png", dpi=90)


if __name__ == "__main__":
    main()
