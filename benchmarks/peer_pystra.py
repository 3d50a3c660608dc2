"""Pystra 2's active learning with its default Kriging, on the same costs as ours.

Its own sampling is made fine enough to add about 1%: plain Monte Carlo where 10 million samples
do that, and subset simulation for rarer failures. It stops by its own rule, or at the budget.
"""

import time
import warnings

import numpy as np
import pystra
from pystra import active_learning


def settings(probability):
    if probability > 5e-4:
        size = min(1e4 / probability, 1e7)
        return {"n_estimation": int(size), "n_candidates": int(max(100 / probability, 1e4))}
    sampler = active_learning.SubsetSimulationEstimator(n_samples=20_000, n_replications=2)
    fine = active_learning.SubsetSimulationEstimator(n_samples=100_000, n_replications=10)

    class Estimator(active_learning.EnrichmentEstimator):
        """The same sampler, finer for the last estimate than for choosing samples."""

        def explore(self, *arguments, **options):
            return sampler.explore(*arguments, **options)

        def estimate(self, *arguments, **options):
            return fine.estimate(*arguments, **options)

    return {"estimator": Estimator()}


def run(case, seeds):
    """Trial records in the bench's form."""
    names = [f"x{i}" for i in range(case.inputs.dim)]
    model = pystra.StochasticModel()
    for name in names:
        model.add_variable(pystra.Normal(name, 0, 1))

    def cost(**values):
        x = np.column_stack([np.ravel(values[name]) for name in names])
        return np.asarray(case.cost(x), float)

    options = settings(case.reference)
    first = max(30, 5 * len(names)) if "estimator" in options else max(12, 2 * len(names))
    steps = case.options["max_evaluations"] - first
    for seed in seeds:
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the record has its verdict
            result = active_learning.ActiveLearning(
                model, pystra.LimitState(cost), max_iterations=steps, rng=seed, **options
            ).run()
        probability, cov = result.failure_probability, min(result.sampling_cov, 1)
        yield {
            "seed": seed,
            "probability": probability,
            "low": probability * (1 - 1.96 * cov),
            "high": probability * (1 + 1.96 * cov),
            "status": "OK" if result.converged else result.status,
            "evaluations": result.n_limit_state_evaluations,
            "seconds": time.perf_counter() - started,
        }
