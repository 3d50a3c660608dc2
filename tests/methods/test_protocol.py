"""Methods that a user writes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.methods import Differentiate, Outcome, Simulate, Think
from tests.helpers import Plane, assert_holds


def test_a_user_can_write_a_method(key):
    class Shifted(mj.Method):
        def schedule(self, dim, max_evaluations, multiple):
            return 1000, max_evaluations

        def init(self, plan):
            return jnp.zeros(3)

        def propose(self, plan, state, key):
            return 3 + jax.random.normal(key, (plan.batch_size, 1))

        def update(self, plan, state, x, margins, key):
            weights = jnp.where(margins <= 0, jnp.exp(4.5 - 3 * x), 0)
            return state + jnp.array([len(x), weights.sum(), (weights**2).sum()])

        def done(self, plan, state):
            return jnp.bool_(False)

        def finish(self, plan, state):
            return Outcome(
                jnp.log(state[1] / state[0]), jnp.sqrt(state[2] / state[1] ** 2 - 1 / state[0])
            )

    assert_holds(
        mj.estimate(Plane(3.0), 1, key=key, method=Shifted(), max_evaluations=5000), norm.sf(3)
    )


def test_an_update_that_would_never_be_called_is_refused():
    class Shifted(mj.CrossEntropy):
        def update(self, plan, state, x, margins, key):
            return super().update(plan, state, x, margins - 1, key)

    with pytest.raises(TypeError, match="update would never be called"):
        Shifted()


class InTurns(mj.Method):
    """Its steps count their turns, and it hands the counts back as an effective size."""

    extra: tuple = eqx.field(static=True, default=())

    def schedule(self, dim, max_evaluations, multiple):
        return 40, max_evaluations

    def init(self, plan):
        return jnp.zeros(4)  # the batches, the thoughts, those on the host, and a slope

    def make_steps(self, plan):
        def draw(state, key):
            return jax.random.normal(key, (40, plan.dim)), jnp.zeros(40)

        def at_one(state, key):
            return jnp.ones((2, plan.dim)), jnp.ones(2, int)

        def on_host(state, seed):
            assert isinstance(state, np.ndarray)
            return state + np.array([0, 0, 1, 0])

        steps = [
            Simulate(40, draw, lambda state, *_: state.at[0].add(1)),
            Think(lambda state, _: state.at[1].add(1), when=lambda state: state[0] % 2 == 0),
            Think(on_host, on_host=True),
        ]
        slope = Differentiate(2, at_one, lambda state, slopes, _: state.at[3].set(slopes[0, 0]))
        return [*steps, *[slope] * plan.gradients, *self.extra]

    def done(self, plan, state):
        return state[0] == 5

    def finish(self, plan, state):
        return Outcome(jnp.log(0.5), jnp.asarray(0.1), effective_sample_size=state)


def two_margins(u):
    return jnp.array([u[0], u[0] ** 3])


@pytest.mark.parametrize("wrap", [jax.jit, lambda run: run], ids=["scan", "stepper"])
def test_steps_are_taken_in_turn_while_their_conditions_hold(wrap, key):
    def run():
        return mj.estimate(two_margins, 1, key=key, method=InTurns(), max_evaluations=400)

    result = wrap(run)()
    assert result.effective_sample_size.tolist() == [5, 2, 4, 3]
    assert (result.num_evaluations, result.num_gradients) == (5 * 40 + 4 * 6, 4 * 2)


def test_a_step_that_the_budget_cannot_pay_for_ends_the_run(key):
    result = mj.estimate(two_margins, 1, key=key, method=InTurns(), max_evaluations=120)
    assert result.num_evaluations == 2 * 46


def test_own_steps_survive_a_save(key, tmp_path):
    run = mj.Run(1, key=key, method=InTurns(), max_evaluations=400)
    while not run.done:
        run.tell(run.ask()[:, 0])
        mj.save(tmp_path / "run", run)
        run = mj.load(tmp_path / "run")
    assert run.result().effective_sample_size.tolist() == [5, 2, 4, 0]


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ("think", "must list Simulate, Differentiate and Think"),
        (Simulate(0, print, print), "size of a step"),
        (Differentiate(1, print, print), "no gradient to give"),
    ],
)
def test_bad_steps(step, cause, key):
    with pytest.raises((TypeError, ValueError), match=cause):
        mj.Run(1, key=key, method=InTurns((step,)), max_evaluations=400)


def test_a_method_needs_its_steps():
    class Half(InTurns):
        make_steps = mj.Method.make_steps

    with pytest.raises(TypeError, match="make_steps, or both propose and update"):
        Half()
