"""A keyed simulator is held against the same simulator, untouched."""

import functools
import inspect
import runpy

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import mppca_jax as mj
from mppca_jax import analysis
from tests.helpers import ROOT, approx, assert_holds

COUNT = 40_000


def as_vector(simulate):
    def flat(key):
        return jnp.concatenate([jnp.ravel(v).astype(float) for v in jax.tree.leaves(simulate(key))])

    return flat


def assert_same_distribution(cost):
    """Each output, and the sum and the product of each with the next, by Kolmogorov and Smirnov."""
    x = np.random.default_rng(0).standard_normal((COUNT, cost.dim))
    ours = np.asarray(cost.replay(x), float)
    theirs = np.asarray(jax.jit(jax.vmap(cost.simulate))(random.split(random.key(1), COUNT)), float)
    ours, theirs = (
        np.hstack([v, v[:, 1:] - v[:, :-1], v[:, 1:] * v[:, :-1]]).round(3) for v in (ours, theirs)
    )
    p = stats.ks_2samp(ours, theirs, method="asymp").pvalue
    assert p.min() > 1e-3 / len(p), np.flatnonzero(p <= 1e-3 / len(p))


def every_kind(key):
    keys = iter(random.split(key, 30))
    logits = jnp.log(jnp.array([0.2, 0.5, 0.3]))
    return [
        random.normal(next(keys), (2,)),
        random.normal(next(keys), (), jnp.complex64).imag,
        random.normal(next(keys), (), jnp.bfloat16),
        random.uniform(next(keys), (2,), minval=jnp.array([-1.0, 2.0]), maxval=3.0),
        random.bernoulli(next(keys), 0.3),
        random.bernoulli(next(keys), 0.3, mode="high"),
        random.categorical(next(keys), logits, shape=(2,)),
        random.categorical(next(keys), logits, mode="high"),
        random.choice(next(keys), 3, p=jnp.exp(logits)),
        random.randint(next(keys), (2,), -2, jnp.array([5, 100_000])),
        random.randint(next(keys), (), 0, 256, jnp.uint8),
        random.exponential(next(keys)),
        random.truncated_normal(next(keys), -0.5, jnp.array([2.0, jnp.inf])),
        random.laplace(next(keys)),
        random.logistic(next(keys)),
        random.gumbel(next(keys)),
        random.weibull_min(next(keys), 1.0, 2.0),
        random.rademacher(next(keys), ()),
        random.permutation(next(keys), 3),
        random.bits(next(keys)) % 6,
        random.multivariate_normal(next(keys), jnp.zeros(2), jnp.array([[1, 0.8], [0.8, 1]])),
    ]


@pytest.mark.slow
def test_every_kind_of_draw_keeps_its_distribution(dtype):
    assert_same_distribution(mj.keyed(as_vector(every_kind)))


def control_flow(key):
    @jax.jit
    def step(carry, time):
        key, state = carry
        key, first, second = random.split(key, 3)
        kick = lax.cond(
            state > 0, lambda: -random.exponential(first), lambda: random.uniform(first) * 2
        )
        state = state + kick + jax.checkpoint(random.normal)(random.fold_in(second, time))
        return (key, state), state

    key, many, back = random.split(key, 3)
    path = lax.scan(step, (key, 0.0), jnp.arange(3))[1]
    lows, keys = jnp.array([[0.0, 1.0, 2.0], [-1.0, -2.0, -3.0]]), random.split(many, (3, 2))

    def one(key, low):
        first, second = random.split(key)
        top = (4 + low).astype(int)
        return random.truncated_normal(first, low, low + 1), random.randint(second, (), 0, top)

    grid = jax.vmap(jax.vmap(one), in_axes=(1, 0))(keys, lows)
    sums = lax.scan(
        lambda total, key: (total + random.normal(key),) * 2,
        0.0,
        random.split(back, 2),
        reverse=True,
    )
    return path, grid, sums[1]


def test_draws_within_control_flow():
    cost = mj.keyed(as_vector(control_flow))
    assert cost.dim == 3 * 2 + 6 * 2 + 2
    assert_same_distribution(cost)


def test_a_key_used_twice_gives_the_same_numbers_and_a_constant_key_is_constant():
    def simulate(key):
        twice = lax.scan(lambda *_: (None, random.normal(key)), None, length=2)[1]
        same = random.normal(random.fold_in(key, 1)) - random.normal(random.split(key)[1])
        dice = [random.randint(random.fold_in(key, 7), (), 0, 6) for _ in range(2)]
        fixed = random.normal(random.key(0))
        return twice, random.normal(key, (3,)), random.laplace(key), same, dice, fixed

    cost = mj.keyed(as_vector(simulate))
    assert cost.dim == 5
    assert_same_distribution(cost)


def test_a_key_used_for_integers_of_two_ranges_keeps_their_relation():
    with pytest.warns(UserWarning, match="randint at test_keyed.py"):
        cost = mj.keyed(as_vector(lambda k: [random.randint(k, (), 0, n) for n in (2, 4, 3)]))
    assert_same_distribution(cost)


def test_draws_that_cannot_be_inputs_stay_noise():
    def simulate(key):
        first, second, third, fourth = random.split(key, 4)

        def again(loop):
            key, own = random.split(loop[0])
            return key, random.normal(own)

        rejected = lax.while_loop(lambda loop: loop[1] < 0.5, again, (first, 0.0))[1]
        chosen = random.normal(random.fold_in(third, random.randint(fourth, (), 0, 1000)))
        return rejected, random.gamma(second, 2.0), chosen

    with pytest.warns(UserWarning, match=r": normal at test_keyed.py:\d+; normal at"):
        cost = mj.keyed(as_vector(simulate))
    assert_same_distribution(cost)


def test_a_loop_of_fixed_length_and_a_raw_key_need_no_noise():
    def simulate(key):
        assert key.shape == (2,)
        return lax.while_loop(
            lambda loop: loop[0] < 4,
            lambda loop: (loop[0] + 1, loop[1] + random.normal(random.fold_in(key, loop[0]))),
            (0, 0.0),
        )[1]

    assert mj.keyed(simulate)(jnp.arange(4.0)) == 6


@pytest.mark.slow
def test_far_tails_and_gradients():
    def simulate(key):
        keys = random.split(key, 6)
        return jnp.stack(
            [
                random.normal(keys[0]),
                random.exponential(keys[1]),
                random.gumbel(keys[2]),
                random.truncated_normal(keys[3], 0, jnp.inf),
                random.logistic(keys[4]),
                random.uniform(keys[5]),
            ]
        )

    cost, families = mj.keyed(simulate), ("norm", "expon", "gumbel_r", "halfnorm", "logistic")
    for z in (0.3, 4.9, 8.0):
        x = jnp.array([z] * 5 + [-z])
        truths = [getattr(stats, name).isf(stats.norm.sf(z)) for name in families]
        np.testing.assert_allclose(cost(x), [*truths, stats.norm.sf(z)], rtol=1e-4)
        densities = [getattr(stats, name).pdf(v) for name, v in zip(families, truths, strict=True)]
        slopes = stats.norm.pdf(z) / np.array([*densities, 1])
        np.testing.assert_allclose(jax.grad(lambda x: cost(x).sum())(x), slopes, rtol=2e-3)


def test_a_rare_coin_has_its_own_probability():
    cost = mj.keyed(lambda key: jnp.where(random.bernoulli(key, 1e-10), -1.0, 1.0))
    edge = stats.norm.ppf(1e-10)
    assert cost.replay(np.array([[edge - 0.001], [edge + 0.001]])).tolist() == [-1, 1]


class Walk(eqx.Module):
    limit: float

    def path(self, key):
        def step(position, key):
            own, unused = random.split(key)
            position += random.normal(own)
            return position, (position, position + random.normal(unused, (3,)))

        return lax.scan(step, 0.0, random.split(key, 10))[1]

    def __call__(self, key):
        return self.limit - self.path(key)[0][-1] / 10**0.5


def test_estimate_names_and_replay(key):
    cost = mj.keyed(walk := Walk(6.0))
    result = mj.estimate(cost, cost.dim, key=key, max_evaluations=24_000)
    assert_holds(result, stats.norm.sf(6))
    line = inspect.getsourcelines(Walk.path)[1] + 3
    assert cost.variables == ((f"normal at test_keyed.py:{line}", (10,)),)
    assert f"normal at test_keyed.py:{line}[9]" in analysis.rank_inputs(result)
    failures = result.sample_failures(key, 200)
    positions, readings = cost.replay(failures, walk.path)
    np.testing.assert_allclose(positions, np.cumsum(failures, axis=1), atol=1e-5)
    assert np.std(readings - positions[..., None]) == approx(1, abs=0.05)


def test_keyed_within_jit_and_vmap(key):
    def probability(limit):
        cost = mj.keyed(lambda key: Walk(limit)(key))
        options = {"method": mj.MonteCarlo(), "max_evaluations": COUNT}
        return mj.estimate(cost, cost.dim, key=key, **options).probability

    limits = jnp.array([1.0, 2.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(probability))(limits), stats.norm.sf(limits), 0.1)


def test_refusals_name_their_cause(key):
    def sometimes_constant(key):
        def step(own, _):
            return key, random.normal(own)

        return lax.scan(step, random.key(3), length=2)[1]

    for simulate, cause in [
        (lambda key: random.key_data(key)[0].astype(float), r"other than .* at test_keyed.py:\d+"),
        (lambda key: random.normal(random.key(0)), "no draw"),
        (sometimes_constant, r"normal at test_keyed.py:\d+ takes a constant key"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mj.keyed(simulate)
    size = 2
    cost = mj.keyed(lambda key: random.normal(key, (size,)).sum())
    with pytest.raises(ValueError, match="has 2 inputs"):
        mj.estimate(cost, 3, key=key)
    size = 3
    with pytest.raises(ValueError, match="other draws"):
        mj.estimate(cost, cost.dim, key=key)


@pytest.mark.parametrize("limit, dim", [(9, 6), (4, 11)])
def test_a_reset_that_the_clock_never_reaches_takes_no_input(limit, dim):
    def simulate(key):
        def step(carry, key):
            fresh = jax.random.normal(key)
            time, place = carry[0] + 1, carry[1] + jax.random.uniform(jax.random.fold_in(key, 7))
            return (time % limit, jnp.where(time >= limit, fresh, place)), None

        first, rest = jax.random.split(key)
        return jax.lax.scan(step, (0, jax.random.normal(first)), jax.random.split(rest, 5))[0][1]

    assert mj.keyed(simulate).dim == dim


def test_brownian_path_of_diffrax_gives_an_input_for_each_step():
    def simulate(key):
        noise = diffrax.ControlTerm(lambda *_: jnp.ones(()), diffrax.UnsafeBrownianPath((), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda time, y, _: -y), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": 16}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.125, 0.0, **options).ys[0]

    with jax.numpy_dtype_promotion("standard"):
        cost = mj.keyed(simulate)
        responses = cost.replay(np.eye(cost.dim))
    expected = 0.125**0.5 * 0.875 ** np.arange(8)
    np.testing.assert_allclose(np.sort(responses)[::-1], expected, rtol=1e-5)


def test_gymnax_environment_keeps_its_distribution():
    pytest.importorskip("gymnax")
    with jax.numpy_dtype_promotion("standard"):
        simulate = runpy.run_path(str(ROOT / "examples" / "gymnax_pendulum.py"))["simulate"]
        cost, keys = mj.keyed(simulate), jax.random.split(jax.random.key(0), 3000)
        ours = cost.replay(np.random.default_rng(0).standard_normal((3000, cost.dim)))
        assert stats.ks_2samp(ours, jax.jit(jax.vmap(simulate))(keys)).pvalue > 0.001
    assert [shape for _, shape in cost.variables] == [(2,), (120, 1)]


def rejected(key, bar):
    def again(loop):
        key, own = random.split(loop[0])
        return key, random.normal(own)

    return lax.while_loop(lambda loop: loop[1] < bar, again, (key, -9.0))[1]


def long_key(key):
    return random.wrap_key_data(jnp.tile(random.key_data(key), 2), impl="rbg")


def test_one_key_under_vmap_keeps_the_relation_of_its_integers():
    def total(key):
        return jax.vmap(lambda n: random.randint(key, (), 0, n))(jnp.array([2, 10, 50])).sum()

    with pytest.warns(UserWarning, match="randint at test_keyed.py"):
        cost = mj.keyed(total)
    sums = cost.replay(np.random.default_rng(0).standard_normal((COUNT, cost.dim)))
    assert np.mean(sums > 55) == approx(0.04, abs=0.004)


def test_a_key_made_from_a_draw_is_named_as_noise():
    with pytest.warns(UserWarning, match=r"in part: normal at test_keyed.py:\d+\."):
        cost = mj.keyed(as_vector(lambda k: random.normal(random.key(random.randint(k, (), 0, 9)))))
    assert_same_distribution(cost)


# Each takes a key and a number of order 1.
SAMPLERS = [
    lambda key, a: a + random.normal(key),
    lambda key, a: random.uniform(key, maxval=2 + jnp.tanh(a)),
    lambda key, a: random.exponential(key),
    lambda key, a: random.bernoulli(key, jax.nn.sigmoid(a)),
    lambda key, a: random.categorical(key, jnp.stack([a, -a, 0 * a])),
    lambda key, a: random.randint(key, (), 0, 6),
    lambda key, a: random.randint(key, (), 0, jnp.where(a > 0, 10, 4)),
    lambda key, a: random.normal(random.split(key)[0]),
    lambda key, a: random.poisson(key, 2 + jnp.tanh(a)),
    lambda key, a: rejected(key, jnp.tanh(a)),
    lambda key, a: random.normal(long_key(random.fold_in(key, 3))),
    lambda key, a: random.normal(random.key(random.bits(key))),
    lambda key, a: jax.grad(lambda b: random.uniform(key, (), minval=b, maxval=b**2 + 2))(a),
    lambda key, a: jax.jacfwd(lambda b: random.truncated_normal(key, b, 3.0))(jnp.tanh(a)),
    lambda key, a: jax.grad(lambda b: random.truncated_normal(key, -2.0, b))(jnp.tanh(a)),
]
SHIFTS = np.array([-1, 0.5], np.float32)
CONTROLS = [
    lambda f: f,
    jax.jit,
    lambda f: lambda key, a: jax.vmap(f, (None, 0))(key, a + SHIFTS),
    lambda f: lambda key, a: jax.vmap(f)(random.split(key), a + SHIFTS),
    lambda f: lambda key, a: lax.cond(a > 0, f, lambda key, a: -f(key, -a), key, a),
    lambda f: lambda key, a: lax.scan(lambda a, k: (f(k, a),) * 2, a, random.split(key))[1],
]


def random_program(seed):
    """Every sampler once over each five seeds, with keys that are often used again."""
    rng = np.random.default_rng(seed)
    chosen = np.random.default_rng(seed // 5).permutation(len(SAMPLERS))[seed % 5 :: 5]
    parts = [(SAMPLERS[i], rng.choice(CONTROLS), rng.integers(2)) for i in chosen]

    def simulate(key):
        last, results = jnp.float32(0.3), []
        for sampler, control, which in parts:
            drawn = control(lambda *given, f=sampler: f(*given).astype(float))
            results.append(drawn(random.fold_in(key, which), last))
            last = jnp.mean(results[-1]) - 0.5
        return results

    return as_vector(simulate)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore:These draws stay noise")
@pytest.mark.slow
def test_random_programs_keep_their_distribution(seed):
    assert_same_distribution(mj.keyed(random_program(seed)))


@pytest.mark.filterwarnings("ignore:These draws stay noise")
@pytest.mark.slow
def test_loops_under_vmap_and_long_keys():
    def simulate(key):
        first, second, third = random.split(key, 3)
        return (
            jax.vmap(rejected)(random.split(first), SHIFTS),
            jax.vmap(random.poisson)(random.split(second), 2 + SHIFTS),
            random.gamma(long_key(third), 2.0),
        )

    assert_same_distribution(mj.keyed(as_vector(simulate)))


def test_an_rbg_key_serves_the_simulator_and_the_run():
    with jax.default_prng_impl("rbg"):
        cost = mj.keyed(lambda key: 2 - random.normal(random.split(key)[1]))
        options = {"method": mj.MonteCarlo(), "max_evaluations": COUNT}
        assert_holds(mj.estimate(cost, 1, key=random.key(0), **options), stats.norm.sf(2))


def test_a_draw_that_passes_through_a_reference_is_steered():
    def simulate(key):
        first, rest = random.split(key)
        total = jax.new_ref(random.normal(first))

        def add(_, key):
            total[...] += random.normal(key)
            return None, None

        lax.scan(add, None, random.split(rest))
        return 9 - total[...]

    cost = mj.keyed(simulate)
    assert not cost.noise and jax.vmap(cost)(jnp.array([[1.0, 2, 3]])) == 3


def test_under_a_mesh_that_was_set():
    with jax.set_mesh(jax.make_mesh((1,), ("own",))):
        cost = mj.keyed(lambda key: 2 - random.normal(key))
        result = mj.estimate(cost, key=random.key(0), method=mj.MonteCarlo())
    assert_holds(result, stats.norm.sf(2))


def test_a_rare_choice_lies_in_a_tail():
    cost = mj.keyed(lambda key: random.choice(key, 3, p=jnp.array([0.6, 2e-5, 0.39998])))
    assert 1 in [cost(jnp.array([z])) for z in (-4.2, 4.2)]
    chances = jnp.array([0.5, 0.03, 0.4, 0.07])
    assert_same_distribution(mj.keyed(as_vector(lambda k: random.choice(k, 4, (2,), p=chances))))


def test_an_edit_of_how_keys_are_made_is_refused():
    salts = [1]
    cost = mj.keyed(lambda key: random.normal(random.fold_in(key, salts[0])))
    salts[0] = 2
    with pytest.raises(ValueError, match=r"call mj\.keyed on it again"):
        mj.estimate(cost, key=random.key(0))


@pytest.mark.slow
def test_a_rare_probability_is_not_ok_while_a_draw_stays_noise():
    def simulate(key):
        own = random.key(random.bits(key))
        return jnp.where(random.uniform(own) < 3e-5, -1, 4.5 - random.normal(random.split(key)[0]))

    with pytest.warns(UserWarning, match="stay noise"):
        cost = mj.keyed(simulate)
    with pytest.warns(mj.UnreliableEstimateWarning, match="UNSTEERED_NOISE"):
        mj.estimate(cost, key=random.key(0), max_evaluations=3000)


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="these came with JAX 0.12.2")
@pytest.mark.parametrize("legacy", [True, False])
@pytest.mark.parametrize("mode", ["low", "high", "highest"])
def test_newer_modes_of_sampling_keep_their_law(mode, legacy, request):
    def simulate(key):
        a, b, c, d = random.split(key, 4)
        drawn = random.normal(a), random.truncated_normal(b, -0.5, 2), random.uniform(c)
        return *drawn, random.gumbel(d, mode=mode)

    for name, value in {
        "jax_legacy_random_uniform": legacy,
        "jax_random_normal_mode": mode,
    }.items():
        request.addfinalizer(functools.partial(jax.config.update, name, jax.config.values[name]))
        jax.config.update(name, value)
    assert_same_distribution(mj.keyed(as_vector(simulate)))
