"""Runs with fixed keys that take every route, by public names alone. `digits.py` compares them."""

import hashlib
import json
import os
import warnings

os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # nearly all the time goes to compiling

import jax
import jax.numpy as jnp
import numpy as np

import mppca_jax as mj

DIM = 20
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)
WITHOUT = mj.CrossEntropy(gradients=False)


def planes(u):
    return 4.5 - AXES @ u


def least(u):
    return jnp.min(jnp.abs(planes(u) + 9) - 9) * (1 + 0 * jnp.max(u))


def hidden(u):
    return jnp.minimum(4.6 - u[0], 8 * (3.3 - u[1]))


def sphere(u):
    return 5.5 - jnp.linalg.norm(u[:3])


def hill(u):
    """It leads away from its nearest failures."""
    left = 30 / ((4 * (u[0] + 2) ** 2 / 9 + u[1] ** 2 / 25) ** 2 + 1)
    return left + 20 / (((u[0] - 2.5) ** 2 / 4 + (u[1] - 0.5) ** 2 / 25) ** 2 + 1) - 5


def walk(key):
    def step(x, key):
        return (0.9 * x + jax.random.normal(key),) * 2

    return 7 - jax.lax.scan(step, 0.0, jax.random.split(key, DIM))[1]


def rolled(u):
    path = mj.stepping.rollout(
        lambda x, noise: jnp.sin(x) + noise, jnp.zeros((1, 1)), u[None, :, None]
    )
    return 4.5 - path.max()


class Shifted(mj.CrossEntropy):
    def update(self, plan, state, x, margins, key):
        return super().update(plan, state, x, margins - 1, key)


def run(cost, method=None, seed=0, budget=24_000, dim=DIM, **options):
    key = jax.random.key(seed)
    return mj.estimate(cost, dim, key=key, method=method, max_evaluations=budget, **options)


def surrogate(cost, budget=100):
    return run(mj.blackbox(cost), budget=budget, dim=2)


CASES = {
    "gradients": lambda: run(least),
    "gradients, curved": lambda: run(sphere),
    "regression": lambda: run(planes, WITHOUT),
    **{f"many modes {i}": lambda i=i: run(least, WITHOUT, i) for i in range(3)},
    **{f"hill {i}": lambda i=i: run(hill, WITHOUT, i) for i in range(3)},
    "hidden mode": lambda: run(hidden, WITHOUT),
    "projection": lambda: run(sphere, WITHOUT),
    "pass or fail": lambda: run(lambda u: jnp.sign(5 - u[0]), WITHOUT),
    "never fails": lambda: run(lambda u: 1 + u[0] ** 2, WITHOUT),
    "always fails": lambda: run(lambda u: u[0] - 99, WITHOUT),
    "NaN": lambda: run(lambda u: jnp.where(u[1] > 3, jnp.nan, 3 - u[0]), WITHOUT),
    "target": lambda: run(hidden, WITHOUT, target_cov=0.05),
    "warm start": lambda: run(hidden, WITHOUT, warm_start=run(sphere, WITHOUT).proposal),
    "under jit": lambda: jax.jit(lambda: run(hill, WITHOUT))(),
    "keyed": lambda: run(mj.keyed(walk), WITHOUT),
    "unfolded": lambda: run(lambda u: 1 - jnp.max(jnp.abs(AXES[:10] @ u)) / 4.5),
    "rollout": lambda: run(rolled, mj.MonteCarlo()),
    "subclass": lambda: run(hidden, Shifted(), dim=2),
    "plain fit": lambda: run(hidden, mj.CrossEntropy(proposal="gmm", num_components=2), dim=2),
    "subset": lambda: run(hidden, mj.SubsetSimulation()),
    "subset, hill": lambda: run(hill, mj.SubsetSimulation()),
    "sequential": lambda: run(hidden, mj.SequentialIS()),
    "surrogate": lambda: surrogate(lambda u: 3 - u[0] + 0.1 * u[1] ** 2),
    "surrogate, hidden mode": lambda: surrogate(lambda u: -1.0 if u[1] > 3.2 else 3 - u[0]),
    "surrogate, then sampling": lambda: surrogate(lambda u: np.sign(2.5 - u[0]), None),
}


def summary(result):
    arrays = (
        *(result.probability, result.std_error, result.margin_probabilities, result.proposal),
        *(result.history, result.failures, result.effective_sample_size, result.pareto_k),
    )
    content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(arrays))
    words = float(result.probability), int(result.num_evaluations), result.status.name, result.route
    return {
        "summary": "{:.6e} {} {} {}".format(*words),
        "digest": hashlib.sha256(content).hexdigest(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    print(json.dumps({name: summary(case()) for name, case in CASES.items()}))
