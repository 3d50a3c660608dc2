"""A SciPy ODE as a black box: does a struck, damped spring swing past its stop?"""

import jax
import numpy as np
from scipy import integrate, stats

import mppca_jax as mj


def clearance(x):
    def motion(state, _):
        return [state[1], -x["damping"] * state[1] - x["stiffness"] * state[0]]

    path = integrate.odeint(motion, [0.0, x["speed"]], np.linspace(0, 0.6, 120))
    return 0.3 - path[:, 0].max()


inputs = mj.Inputs(
    {
        "speed": stats.weibull_min(4, scale=1.1),
        "stiffness": stats.lognorm(0.1, scale=40),
        "damping": stats.uniform(0.5, 1.0),
    }
)
result = mj.estimate(
    mj.blackbox(clearance), inputs, key=jax.random.key(0), max_evaluations=4800, progress=True
)
print(result)
