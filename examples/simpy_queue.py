"""How likely is any of the first 30 customers of a queue to wait too long?

A SimPy model cannot be copied, but it takes a generator, so `mj.seeded` can steer its draws.
"""

import jax
import numpy as np
import simpy

import mppca_jax as mj

CUSTOMERS, MEAN_GAP, MEAN_SERVICE, LIMIT = 30, 2.0, 1.0, 10.0


def waits(rng):
    env, waited = simpy.Environment(), []
    counter = simpy.Resource(env)

    def customer():
        arrival = env.now
        with counter.request() as turn:
            yield turn
            waited.append(env.now - arrival)
            yield env.timeout(rng.exponential(MEAN_SERVICE))

    def arrivals():
        for _ in range(CUSTOMERS):
            env.process(customer())
            yield env.timeout(rng.exponential(MEAN_GAP))

    env.process(arrivals())
    env.run()
    return np.array(waited)


def simulate(rng):
    """How much longer each customer would have waited."""
    return {"patience": LIMIT - waits(rng)}


if __name__ == "__main__":
    cost = mj.seeded(simulate)
    result = mj.estimate(cost, key=jax.random.key(0), max_evaluations=12_000)
    print(result)
    again = cost.replay(result.sample_failures(jax.random.key(1), 1)[0])
    print("the waits of one failure:", np.round(LIMIT - again["patience"], 1))
