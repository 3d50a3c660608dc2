"""Each way to use the library, against an exact answer. A check raises an error if it fails."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import mppca_jax as mj

KEY = jax.random.key(0)
OPTIONS = {"key": KEY, "max_evaluations": 24_000}
TWO_PLANES = 1 - stats.norm.cdf(3) * stats.norm.cdf(3.2)
METHODS = {
    "default": (None, 24_000),
    "plain": (mj.CrossEntropy(explore=False), 24_000),
    "sequential": (mj.SequentialIS(), 48_000),
    "subset": (mj.SubsetSimulation(), 48_000),
    "surrogate": (mj.Surrogate(), 200),
    "monte_carlo": (mj.MonteCarlo(), 400_000),
}


def two_planes(x):
    return jnp.array([3 - x[0], 3.2 - x[1]])


def require(condition, fault):
    if not condition:
        raise AssertionError(fault)


def judged(result, truth, slack=0.0):
    """The figures of a result, or of a stack of them, if each is `ok` and holds the truth.

    Args:
        slack: the relative error that the truth itself may have.
    """
    if result.probability.ndim:
        each = (jax.tree.map(lambda a, i=i: a[i], result) for i in range(len(result.probability)))
        return max((judged(one, truth, slack) for one in each), key=lambda one: abs(one["error"]))
    low, high = map(float, result.confidence_interval(0.99999))
    require(result.ok, result.message)
    found = float(result.probability)
    require(
        low <= truth * (1 + slack) and truth * (1 - slack) <= high,
        f"It gave {found:.4g} +- {float(result.std_error):.2g}, and the truth is {truth:.4g}.",
    )
    return {"error": found / truth - 1, "cov": float(result.cov)}


def require_same(first, second, fault):
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    require(all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in pairs), fault)


def twice(run):
    result = run()
    require_same(result, run(), "One key gave two answers.")
    return result


def method(name, way, bits):
    chosen, budget = METHODS[name]

    def run(key):
        return mj.estimate(two_planes, 6, key=key, max_evaluations=budget, method=chosen)

    function = {"python": run, "jit": jax.jit(run), "vmap": jax.jit(jax.vmap(run))}[way]
    result = twice(lambda: function(jax.random.split(KEY, 3) if way == "vmap" else KEY))
    require(result.probability.dtype == f"float{bits}", f"It ran in {result.probability.dtype}.")
    require(result.probability.devices() == {jax.devices()[0]}, "It ran on another device.")
    return judged(result, TWO_PLANES)


def inputs():
    """The log of a ratio of lognormals is normal. A second mode needs a rare count."""
    stated = mj.Inputs(
        {
            "load": stats.lognorm(0.3),
            "strength": stats.lognorm(0.4, scale=np.exp(1.4)),
            "storms": stats.poisson(2),
        },
        correlation={("load", "strength"): 0.5},
    )

    def cost(x):
        return [x["strength"] - x["load"], 9.5 - x["storms"].astype(float)]

    safe = stats.norm.cdf(1.4 / np.sqrt(0.3**2 + 0.4**2 - 0.3 * 0.4)) * stats.poisson.cdf(9, 2)
    return judged(twice(lambda: mj.estimate(cost, stated, **OPTIONS)), 1 - safe)


def keyed():
    def simulate(key):
        def step(total, key):
            return total + jax.random.exponential(key), None

        return 20 - jax.lax.scan(step, 0.0, jax.random.split(key, 5))[0]

    cost = mj.keyed(simulate)
    return judged(twice(lambda: mj.estimate(cost, **OPTIONS)), stats.gamma.sf(20, 5))


def process():
    """A queue's length, which must stay below 9. Its probability is a power of a matrix."""

    def step(length, key):
        return jnp.maximum(length + jnp.where(jax.random.bernoulli(key, 0.3), 1, -1), 0)

    queue = mj.process(lambda _: 0, step, lambda length: 9 - length, 24)
    moves = 0.3 * np.eye(9, k=1) + 0.7 * np.eye(9, k=-1)
    moves[0, 0] = 0.7
    result = twice(lambda: mj.estimate(queue, method=mj.Splitting(), **OPTIONS))
    return judged(result, 1 - np.linalg.matrix_power(moves, 24)[0].sum())


def rollout():
    """A pendulum against NumPy's loop in 64 bits."""

    def step(state, force, module=jnp):
        angle, rate = state
        return state + 0.01 * module.array([rate, force[0] - module.sin(angle)])

    forces = np.random.default_rng(0).normal(size=(1000, 50, 1)).astype(np.float32)
    roll = jax.jit(lambda f: mj.stepping.rollout(step, jnp.zeros((1000, 2)), f, substeps=10))
    found, state, exact = twice(lambda: roll(forces)), np.zeros((2, 1000)), []
    for force in forces.transpose(1, 2, 0):
        for _ in range(10):
            state = step(state, force, np)
        exact.append(state.T)
    error = float(np.abs(found - np.stack(exact, axis=1)).max())
    require(error < 1e-4, f"A state is off by {error:.2g}.")
    return {"error": error}


def f16():
    problem = mj.problems.F16GCAS()
    result = twice(lambda: mj.estimate(problem, key=KEY, max_evaluations=40_000))
    return judged(result, problem.reference_probability, slack=0.04)


def black_box():
    box = mj.blackbox(lambda x: [3, 3.2] - x[:, :2], batched=True)
    return judged(twice(lambda: mj.estimate(box, 6, **OPTIONS)), TWO_PLANES)


def files():
    """A run that is saved and loaded before each batch, and then its result."""
    run = mj.Run(6, **OPTIONS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "saved.npz")
        while not run.done:
            x = run.ask()
            mj.save(path, run)
            (run := mj.load(path)).tell([3, 3.2] - x[:, :2])
        mj.save(path, result := run.result())
        require_same(result, mj.load(path), "The loaded result differs from the saved one.")
    return judged(result, TWO_PLANES)


def log_weights():
    """Those of a run's last batch at 1,000 inputs, against NumPy in 64 bits.

    A GPU multiplies in TF32 unless told otherwise. The error must be far below what that gives.
    """
    normal = np.random.default_rng(0).normal(size=1000)
    normal /= np.linalg.norm(normal)
    run = mj.Run(1000, key=KEY, max_evaluations=40_000)
    while not run.done:
        run.tell(5 - (x := run.ask()) @ normal)
    result = run.result()
    found = np.asarray(result.history.log_weights[result.history.length - 1], float)
    exact, reduced = (_log_weights(result.proposal, x, kind) for kind in (np.float64, _tf32))
    # A batch's shares are rounded to whole rows, which shifts all of a component's weights alike.
    error, bound = (stats.median_abs_deviation(each - exact) for each in (found, reduced))
    require(error < bound / 4, f"They are off by {error:.2g}, and TF32 would give {bound:.2g}.")
    return judged(result, stats.norm.sf(5)) | {"log_weight_error": error, "in_tf32": bound}


def _log_weights(proposal, x, rounded):
    def product(left, right):
        return rounded(left) @ rounded(right)

    model, squares, terms = jax.tree.map(np.float64, proposal), np.sum(x**2, axis=1), []
    for index in np.flatnonzero(model.weights):
        weight, mean, basis, variances, noise = (part[index] for part in jax.tree.leaves(model))
        along = product(x, basis) - mean @ basis
        distance = (squares - 2 * product(x, mean) + mean @ mean) / noise
        distance += along**2 @ (1 / variances - 1 / noise)
        log_determinant = np.log(variances / noise).sum() + len(mean) * np.log(noise)
        terms.append(np.log(weight) - (distance + log_determinant - squares) / 2)
    return -special.logsumexp(terms, axis=0)


def _tf32(values):
    """With 11 significant bits."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**11), exponents - 11)
