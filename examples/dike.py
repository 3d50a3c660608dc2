"""How likely is a dike to be overtopped at each water level, and over all levels?"""

import jax
import numpy as np
from scipy import stats

import mppca_jax as mj
from mppca_jax.inputs import by_moments

level = stats.expon(0.5)  # m
inputs = mj.Inputs(
    {
        "level": level,
        "period": by_moments("lognormal", 6, 2),  # s
        "height": by_moments("lognormal", 3, 1),  # m
        "crest": by_moments("lognormal", 10, 0.05),  # m
    }
)


def freeboard(x):
    run_up = x["period"] / 3 * np.sqrt(9.81 * x["height"] / (2 * np.pi))
    return x["crest"] - x["level"] - run_up


levels = [-2, 0, 2, 4, 6, 8]
curve = mj.analysis.fragility(
    mj.blackbox(freeboard), inputs, "level", levels, key=jax.random.key(0), max_evaluations=600
)
print(curve)
print("over all levels: {:.3g} +- {:.1g}".format(*curve.integrate(level)))
