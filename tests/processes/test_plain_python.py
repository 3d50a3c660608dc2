import argparse
import collections
import copy
import functools
import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest

import mppca_jax as mj
from mppca_jax.processes import _noise, examined
from tests.helpers import assert_holds
from tests.processes import walks
from tests.processes.walks import LIMIT, OPTIONS, PLAIN_QUEUE, STEPS, TRUTH


class Queue:
    """It has a generator of its own, and its length is nowhere stored as a number."""

    def __init__(self):
        self.waiting, self.rng = collections.deque(), np.random.default_rng(0)

    def step(self, _):
        if self.rng.random() < walks.UP:
            self.waiting.append("customer")
        elif self.waiting:
            self.waiting.popleft()
        return self


class Restarting(Queue, gymnasium.utils.EzPickle):
    def __init__(self):
        Queue.__init__(self)
        gymnasium.utils.EzPickle.__init__(self)


def of_object(start):
    return mj.process(start, Queue.step, lambda queue: LIMIT - len(queue.waiting), STEPS)


@functools.cache
def answer():
    return mj.estimate(mj.blackbox(PLAIN_QUEUE), **OPTIONS)


def test_a_plain_queue(key):
    assert_holds(answer(), TRUTH)
    assert np.all(answer().sample_failures(key, 20)[:, -1] == LIMIT)


@pytest.mark.slow
def test_an_object_with_its_own_noise_that_start_always_returns(key):
    queue = Queue()

    def start(_):
        queue.waiting.clear()
        return queue

    assert_holds(result := mj.estimate(mj.blackbox(of_object(start)), **OPTIONS), TRUTH)
    assert np.all(result.sample_failures(key, 20)["waiting.length"][:, -1] == LIMIT)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_and_a_checkpoint_change_no_digit(kind, tmp_path):
    spawning = functools.partial(
        ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")
    )
    with (ThreadPoolExecutor if kind == "threads" else spawning)(2) as executor:
        box = mj.blackbox(PLAIN_QUEUE, executor=executor)
        for _ in range(2):
            result = mj.estimate(box, checkpoint=tmp_path / "run", **OPTIONS)
            assert result.probability == answer().probability


def test_a_copy_gets_fresh_noise_of_every_kind():
    rng = np.random.default_rng(0)
    state = [np.random.default_rng(1), np.random.RandomState(1), random.Random(1), rng]
    first, second = (_noise.fresh_copy(state, rng) for _ in range(2))
    assert first[3] is rng
    for generators in zip(state[:3], first, second, strict=False):
        assert len({generator.random() for generator in generators}) == 3


def test_copies_that_go_their_own_way_are_refused():
    shared, hidden = Queue(), (x for x in ())
    unfaithful = [
        of_object(lambda _: Restarting()),
        mj.process(walks.start, lambda _, rng: len(shared.step(rng).waiting), walks.margin, STEPS),
    ]
    for process in unfaithful:
        with pytest.raises(TypeError, match=r"does not go on as its original.*EzPickle"):
            examined(process)
    with pytest.raises(TypeError, match=r"cannot be copied.*mj.seeded"):
        examined(of_object(lambda _: hidden))
    with pytest.raises(TypeError, match="step must return the state"):
        examined(mj.process(walks.start, lambda state, rng: None, walks.margin, STEPS))


def test_a_wrapped_gymnasium_environment_shows_its_state():
    def start(rng):
        env = gymnasium.make("Pendulum-v1")
        env.reset(seed=int(rng.integers(2**31)))
        return env

    def step(env, rng):
        env.step(np.random.normal(size=1).astype("f"))  # NumPy's global noise is allowed
        return env

    process = mj.process(start, step, lambda env: 9 - env.unwrapped.state[1], 12)
    seen = examined(process)[0].particle.seen
    assert seen["env.env.env.state"].shape == (1, 2) and len(seen) < 10


class Hiding(Queue):
    def __deepcopy__(self, memo):
        twin = Hiding()
        twin.waiting, twin.rng = self.waiting.copy(), copy.deepcopy(self.rng)
        return twin


def test_a_generator_that_deepcopy_hides_gets_fresh_noise():
    rng = np.random.default_rng(0)
    assert len({_noise.fresh_copy(Hiding(), rng).rng.random() for _ in range(3)}) == 3


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_generators_of_one_seed_stay_together(make):
    state, rng = [make(1), make(1), make(2)], np.random.default_rng(0)
    first, second, other = (each.random() for each in _noise.fresh_copy(state, rng))
    assert other != first == second != make(1).random()
    due = state[0].random()
    assert _noise.fresh_copy(state, rng)[1].random() == due


@pytest.mark.parametrize("outside", [False, True])
def test_a_policy_may_sample_its_action_space(outside):
    space = gymnasium.make("Pendulum-v1").action_space

    def start(rng):
        (env := gymnasium.make("Pendulum-v1")).reset(seed=int(rng.integers(2**31)))
        return env

    def step(env, rng):
        env.step((space if outside else env.action_space).sample())
        return env

    process = mj.process(start, step, lambda env: 9 - env.unwrapped.state[1], 12)
    np.testing.assert_array_equal(examined(process)[2], examined(process)[2])


@pytest.mark.parametrize("plain", [False, True])
def test_a_checkpoint_is_refused_after_an_edit_that_trial_episodes_never_meet(plain, tmp_path):
    brake = argparse.Namespace(at=LIMIT - 1, by=0)

    def margin(length):
        return LIMIT - length + brake.by * (length // brake.at)

    queue = PLAIN_QUEUE if plain else walks.QUEUE
    process = mj.process(queue.start, queue.step, margin, STEPS)
    process, options = mj.blackbox(process) if plain else process, {"checkpoint": tmp_path / "run"}
    first = mj.estimate(process, **OPTIONS, **options)
    assert mj.estimate(process, **OPTIONS, **options).probability == first.probability
    brake.by = -1
    with pytest.raises(ValueError, match="assume_same_model"):
        mj.estimate(process, **OPTIONS, **options)


def test_a_state_may_be_a_global_that_holds_the_given_generator():
    template = Queue()

    def start(rng):
        template.rng, template.waiting = rng, collections.deque("abcd")
        return template

    assert np.all(examined(of_object(start))[2] <= LIMIT)
