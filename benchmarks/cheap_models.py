"""Fine meshes with many inputs: python -m benchmarks.cheap_models [WAY[/MODEL[/RUNS]]...]

Each row is saved as it ends. The seeds below `FIRST_SEED` were used while the rules were set.
"""

import functools
import json
import runpy
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import mppca_jax as mj

from .common import RESULTS, ROOT, save
from .costly_models import MODELS, TROUGH
from .scores import figures

FIRST_SEED, SEEDS, PLATE_SEEDS = 1000, 20, 8
PLAIN_BUDGETS, PLATE_BUDGETS = (300, 600, 1200, 2000, 5000), (150, 300, 600, 1200)
ROWS = [
    *(f"coarse/{name}/200" for name in MODELS),
    *(f"{way}/{name}/400" for way in ("gradient", "jax") for name in MODELS),
    "jax/trough/4000",
    *(f"plain/{name}/{budget}" for name in MODELS for budget in PLAIN_BUDGETS),
    "reference/plate/24000",
    *(f"{way}/plate/{n}" for way in ("plain", "gradient", "coarse") for n in PLATE_BUDGETS),
    "target/plate/0.1",
]
box = functools.partial(mj.blackbox, batched=True)


def of_model(way, model):
    """The cost and the inputs, and any coarse model."""
    in_jax = functools.partial(model.fine, xp=jnp)
    costs = {
        "jax": in_jax,
        "gradient": box(model.fine, gradient=jax.jit(jax.vmap(jax.grad(in_jax)))),
    }
    return costs.get(way, box(model.fine)), model.dim, box(model.coarse)


def of_plate(way):
    """The gallery's plate. Its coarse mesh is solved for whole batches, which is quicker."""
    example = runpy.run_path(str(ROOT / "examples" / "heat_conduction.py"))
    fine, coarse = example["fine"], example["coarse"]
    slopes = coarse.slopes.toarray()
    by_element = np.einsum("ei,ej->eij", slopes, slopes)

    def margins(x):
        stiffness = np.tensordot(np.exp(x["log_conductivity"] @ coarse.spread.T), by_element, 1)
        return example["LIMIT"] - np.linalg.solve(stiffness, coarse.heat) @ coarse.middle

    cost = mj.blackbox(fine.margin, gradient=fine.gradient if way == "gradient" else None)
    return cost, example["inputs"], box(margins)


def measure(way, name, limit):
    if name == "plate":
        (cost, inputs, coarse), count = of_plate(way), PLATE_SEEDS
    else:
        model, count = MODELS.get(name, TROUGH), SEEDS
        cost, inputs, coarse = of_model(way, model)
    options = {"target_cov": float(limit)} if way == "target" else {"max_evaluations": int(limit)}
    run = functools.partial(mj.estimate, cost, inputs, **options)
    if way == "reference":  # by sampling, which has no cheap model
        result = run(key=jax.random.key(0))
        return {"probability": float(result.probability), "std_error": float(result.cov)}
    saved = RESULTS / "cheap_models.json"
    truth = (
        json.loads(saved.read_text())["reference/plate/24000"]["probability"]
        if name == "plate"
        else model.probability
    )
    keys = map(jax.random.key, range(FIRST_SEED, FIRST_SEED + count))
    return figures(
        (run(key=key, coarse=coarse if way == "coarse" else None), truth) for key in keys
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    for row in (row for row in ROWS if row.startswith(tuple(sys.argv[1:]) or "")):
        print(row, found := measure(*row.split("/")), flush=True)
        save("cheap_models.json", row, found)
