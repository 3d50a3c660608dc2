"""Does a ship in random waves roll past 0.5 rad at any moment of a minute? Needs diffrax."""

import diffrax
import jax
import jax.numpy as jnp

import mppca_jax as mj

TIMES = jnp.linspace(0, 60, 121)
LIMIT = 0.5


def roll(waves):
    """The roll angle at `TIMES`, under a wave moment of 121 standard normals joined by lines."""
    moment = diffrax.LinearInterpolation(TIMES, 0.105 * waves)

    def motion(time, state, _):
        angle, rate = state
        damping = 0.15 * rate + 0.2 * rate * jnp.abs(rate)
        return jnp.array([rate, moment.evaluate(time) - damping - jnp.sin(angle)])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Heun(),
        t0=0,
        t1=60,
        dt0=0.25,
        y0=jnp.zeros(2),
        saveat=diffrax.SaveAt(ts=TIMES),
        max_steps=256,
    )
    return solution.ys[:, 0]


def cost(waves):
    return LIMIT - jnp.max(jnp.abs(roll(waves)))


result = mj.estimate(cost, len(TIMES), key=jax.random.key(0))
print(result)
