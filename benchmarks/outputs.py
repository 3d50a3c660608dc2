"""Run a page's code, and write its output and pictures into the manual.

python -m benchmarks.outputs [PAGE...]

A block of `text` that comes straight after a block of Python is replaced by what that block prints.
"""

import contextlib
import io
import re
import sys

import jax
import matplotlib
from matplotlib.figure import Figure

from mppca_jax.analysis import plots

from .common import ROOT
from .gallery import among_ordinary

PAGES = ["README.md", "docs/tutorial.md", "docs/not-ok.md", "docs/questions.md"]
IMAGES = ROOT / "docs" / "images"
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.M | re.S)


def readme_picture(names):
    result, sway, key = names["result"], jax.vmap(names["sway"]), jax.random.key(1)
    figure = Figure(figsize=(11, 3), layout="constrained")
    paths, when, limits = figure.subplots(1, 3)
    runs = sway(jax.random.normal(key, (60, 100))), sway(result.sample_failures(key, 5))
    among_ordinary(paths, *runs, [-2, 2], xlabel="step", ylabel="sway")
    plots.failure_by_time(result, when)
    plots.exceedance(result, limits)
    figure.savefig(IMAGES / "answer.png", dpi=100)


def rewrite(page):
    names = {}

    def run(match):
        with contextlib.chdir(IMAGES), contextlib.redirect_stdout(io.StringIO()) as output:
            exec(match[2], names)
        return match[1] + (f"\n```text\n{output.getvalue()}```\n" if match[3] else "")

    page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
    if page.name == "README.md":
        readme_picture(names)


if __name__ == "__main__":
    matplotlib.use("agg")
    matplotlib.rcParams["figure.figsize"] = 6.4, 3.8
    for name in sys.argv[1:] or PAGES:
        rewrite(ROOT / name)
