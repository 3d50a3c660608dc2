"""A cantilever beam with named, correlated inputs, which can yield or bend too far."""

import jax
from scipy import stats

import mppca_jax as mj

inputs = mj.Inputs(
    {
        "load": stats.gumbel_r(2000, 220),  # N
        "strength": stats.lognorm(0.08, scale=355e6),  # Pa
        "stiffness": stats.lognorm(0.05, scale=210e9),  # Pa
        "height": stats.norm(0.06, 0.001),  # m
        "width": 0.04,
        "length": 1.5,
    },
    correlation={("strength", "stiffness"): 0.4},
    correlation_kind="pearson",
)


def margins(x):
    inertia = x["width"] * x["height"] ** 3 / 12
    stress = x["load"] * x["length"] * x["height"] / (2 * inertia)
    deflection = x["load"] * x["length"] ** 3 / (3 * x["stiffness"] * inertia)
    return {"yielding": x["strength"] - stress, "bending": 0.04 - deflection}


result = mj.estimate(margins, inputs, key=jax.random.key(0))
print(result)
print({name: f"{share:.0%}" for name, share in mj.analysis.rank_inputs(result).items()})
for mode in mj.analysis.failure_modes(result):
    point = mj.analysis.design_point(margins, inputs, mode)
    print(f"{mode.name}: {mode.share:.0%} of failures, beta {point.reliability_index:.2f}")
