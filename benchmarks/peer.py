"""OpenTURNS' subset simulation, on the same costs as ours."""

import math
import time

import equinox as eqx
import jax
import numpy as np
import openturns as ot

from mppca_jax.evaluation._traced import evaluate


def subset_sampling(batch_cost, dim, seed, level_size):
    """OpenTURNS' result with its default settings, and the evaluations that it took."""
    evaluations = 0

    def counted(x):
        nonlocal evaluations
        x = np.asarray(x)
        evaluations += len(x)
        return np.asarray(batch_cost(x), float).reshape(len(x), -1).min(axis=1, keepdims=True)

    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    vector = ot.CompositeRandomVector(
        ot.PythonFunction(dim, 1, func_sample=counted), ot.RandomVector(ot.Normal(dim))
    )
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0))
    algorithm.setMaximumOuterSampling(1)
    algorithm.setBlockSize(level_size)
    algorithm.run()
    return algorithm.getResult(), evaluations


def level_size(budget, probability):
    """The size that spends about `budget`, given how many levels the true probability needs."""
    return int(budget / math.ceil(-math.log10(probability))) // 10 * 10


def run(case, seeds):
    """Trial records in the bench's form."""
    compiled = eqx.filter_jit(lambda x: evaluate(case.cost, case.inputs, x))
    size = level_size(case.options["max_evaluations"], case.reference)
    for seed in seeds:
        started = time.perf_counter()
        result, evaluations = subset_sampling(
            lambda x: compiled(jax.numpy.asarray(x)), case.inputs.dim, seed, size
        )
        probability, half_width = (
            result.getProbabilityEstimate(),
            result.getConfidenceLength(0.95) / 2,
        )
        yield {
            "seed": seed,
            "probability": probability,
            "low": probability - half_width,
            "high": probability + half_width,
            "status": "OK",  # it gives no verdict
            "evaluations": evaluations,
            "seconds": time.perf_counter() - started,
        }
