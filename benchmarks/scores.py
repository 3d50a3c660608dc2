"""How runs are scored against their true probabilities."""

import numpy as np


def is_wrong(result, truth):
    """Off by over 15%, and by over four of its standard errors."""
    return abs(float(result.probability) - truth) > max(0.15 * truth, 4 * float(result.std_error))


def figures(runs):
    """Of pairs of a result and its true probability. They are read one at a time."""
    records = []
    for result, truth in runs:
        (low, high), ok = result.confidence_interval(), bool(result.ok)
        verdicts = ok, ok and bool(low <= truth <= high), ok and is_wrong(result, truth)
        sizes = float(result.probability) / truth - 1, float(result.std_error) / truth
        records.append((*verdicts, *sizes, result.route, int(result.num_evaluations)))
    ok, holds, wrong, errors, sizes, routes, spent = map(np.array, zip(*records, strict=True))
    return {
        "runs": len(ok),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "bias": float(errors.mean()),
        "median_error": float(np.median(np.abs(errors))),
        "std_error": float(np.median(sizes)),
        "ok": int(ok.sum()),
        "hold": int(holds.sum()),
        "wrong": int(wrong.sum()),
        "split": int(np.sum(routes == "splitting")),
        "evaluations": float(spent.mean()),
    }
