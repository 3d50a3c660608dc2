import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special, stats
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

import mppca_jax as mj
from mppca_jax.proposals import _guarded, _linalg, _mixture
from mppca_jax.proposals._defended import Defended
from mppca_jax.proposals._gmm import isotropic
from mppca_jax.proposals._mppca import _start, standard_normal
from tests.helpers import all_finite, approx, equations

FITS = {
    "mppca": lambda *args, **kwargs: mj.MPPCA.fit(*args, rank=2, **kwargs),
    "gmm": mj.GMM.fit,
}
both_models = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def random_mppca(seed, components=3, dim=7, rank=2, offset=0.0):
    rng = np.random.default_rng(seed)
    fields = (
        rng.dirichlet(np.full(components, 3.0)),
        offset + 2 * rng.normal(size=(components, dim)),
        np.linalg.qr(rng.normal(size=(components, dim, rank)))[0],
        rng.uniform(0.1, 5, (components, rank)),
        rng.uniform(0.5, 2, components),
    )
    return mj.MPPCA(*map(jnp.asarray, fields))


def covariances(model):
    if isinstance(model, mj.GMM):
        return np.asarray(model.covariances, float)
    basis, variances, noise = (
        np.asarray(a, float) for a in (model.basis, model.variances, model.noise_variance)
    )
    return (
        noise[:, None, None] * np.eye(model.dim)
        + (basis * (variances - noise[:, None])[:, None]) @ basis.mT
    )


def as_gmm(model):
    return mj.GMM(model.weights, model.means, jnp.asarray(np.linalg.cholesky(covariances(model))))


def dense_log_prob(model, x):
    parts = zip(np.asarray(model.means, float), covariances(model), strict=True)
    densities = np.array(
        [stats.multivariate_normal(*part).logpdf(np.asarray(x, float)) for part in parts]
    )
    return special.logsumexp(densities.T, b=np.asarray(model.weights, float), axis=-1)


def blobs(seed=0, size=600):
    return np.asarray(random_mppca(seed, components=2).sample(jax.random.key(seed), size))


@given(
    seed=st.integers(0, 10_000),
    rank=st.sampled_from([0, 3]),
    offset=st.sampled_from([0.0, 3000.0]),
)
def test_density_equals_the_dense_one(dtype, seed, rank, offset):
    model = random_mppca(seed, rank=rank, offset=offset)
    x = model.sample(jax.random.key(seed), 20)
    tolerance = 1e-8 if dtype == "float64" else 2e-2 if offset else 1e-3
    for candidate in (model, as_gmm(model)):
        assert candidate.log_prob(x).dtype == dtype
        np.testing.assert_allclose(candidate.log_prob(x), dense_log_prob(model, x), atol=tolerance)


@pytest.mark.parametrize("convert", [lambda model: model, as_gmm], ids=FITS)
def test_samples_have_the_models_moments(key, convert):
    model = random_mppca(1)
    x = np.asarray(convert(model).sample(key, (400, 500))).reshape(-1, 7)
    weights, means = np.asarray(model.weights), np.asarray(model.means)
    second = np.tensordot(weights, covariances(model) + means[:, None] * means[..., None], 1)
    np.testing.assert_allclose(x.mean(axis=0), weights @ means, atol=0.03)
    np.testing.assert_allclose(x.T @ x / len(x), second, atol=0.1)


def test_leading_axes_and_gradient(key):
    model = random_mppca(2)
    assert model.log_prob(model.sample(key, (2, 3))).shape == (2, 3)
    x = model.sample(key)
    assert model.log_prob(x).shape == ()
    np.testing.assert_allclose(
        jax.grad(model.log_prob)(x), jax.grad(as_gmm(model).log_prob)(x), atol=1e-4
    )


def test_defended_density_is_that_of_its_samples(key):
    defended = Defended(random_mppca(3, offset=0.5), *map(jnp.asarray, (0.7, 0.2)))
    x = defended.sample(key, (100_000,))
    flat = defended.flattened()
    np.testing.assert_allclose(defended.log_prob(x[:50]), dense_log_prob(flat, x[:50]), atol=1e-3)
    direct = flat.sample(jax.random.key(1), 100_000)
    assert stats.ks_2samp(flat.log_prob(x), flat.log_prob(direct)).pvalue > 0.001


def test_recovers_planted_loadings(key):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 30, 2))
    x = np.concatenate(
        [
            shift + rng.normal(size=(4000, 2)) @ w.T + 0.5 * rng.normal(size=(4000, 30))
            for shift, w in zip((-3, 3), loadings, strict=True)
        ]
    )
    model = mj.MPPCA.fit(x, key=key, num_components=2, rank=2)
    fitted = np.asarray(model.loadings)[np.argsort(model.means[:, 0])]
    assert np.linalg.norm(fitted @ fitted.mT - loadings @ loadings.mT) < 0.06 * np.linalg.norm(
        loadings @ loadings.mT
    )
    np.testing.assert_allclose(model.noise_variance, 0.25, rtol=0.03)


def test_one_component_is_closed_form_ppca(key, dtype):
    x = np.random.default_rng(0).normal(size=(2000, 8)) * [4, 3, 2, 1, 1, 1, 0.5, 0.5] + 5
    model = mj.MPPCA.fit(x, key=key, num_components=1, rank=3, tolerance=1e-12)
    expected = PCA(3).fit(x).get_covariance() * (len(x) - 1) / len(x)
    np.testing.assert_allclose(
        covariances(model)[0], expected, atol=1e-5 if dtype == "float64" else 5e-3
    )


def test_gmm_matches_scikit_learn(key):
    x = blobs()
    expected = GaussianMixture(2, n_init=5, tol=1e-8, random_state=0).fit(x).score(x)
    assert mj.GMM.fit(x, key=key, num_components=2).log_prob(x).mean() == approx(expected, abs=1e-3)


@pytest.mark.parametrize("start", [lambda *args: _start(*args, 3), isotropic], ids=FITS)
@given(seed=st.integers(0, 10_000))
def test_em_never_lowers_the_likelihood(start, seed):
    with jax.enable_x64():
        x, rng = jnp.asarray(blobs(seed, 200)), np.random.default_rng(seed)
        weights = jnp.asarray(rng.dirichlet(np.full(200, 3.0)))
        model, likelihoods = start(jax.random.key(seed), x[:3], jnp.asarray(4.0)), []
        for _ in range(15):
            model, likelihood = jax.jit(_mixture.em_step)(
                model, x, jnp.sum(x**2, axis=1), weights, jnp.full(7, 1e-12)
            )
            likelihoods.append(float(likelihood))
    assert np.diff(likelihoods).min() > -1e-9
    assert likelihoods[-1] > likelihoods[0]


@both_models
def test_integer_weights_repeat_rows_and_zero_weights_drop_them(key, fit):
    x, counts = blobs(size=200), np.random.default_rng(0).integers(0, 4, 200)
    with jax.enable_x64():
        repeated = fit(np.repeat(x.astype(float), counts, axis=0), key=key, num_components=2)
        weighted = fit(
            np.where(counts[:, None] > 0, x.astype(float), np.nan),
            counts,
            key=key,
            num_components=2,
        )
        np.testing.assert_allclose(weighted.log_prob(x), repeated.log_prob(x), atol=1e-7)


@both_models
@pytest.mark.parametrize(
    "x",
    [
        np.zeros((6, 20)),
        np.full((6, 20), 3.0),
        np.repeat([[9999.0], [0.0]], 3, axis=0) * np.ones(20),
        np.repeat(np.random.default_rng(0).normal(size=(2, 20)), 3, axis=0),
        np.random.default_rng(0).normal(size=(6, 20)),
    ],
    ids=["zeros", "identical", "far", "duplicates", "few"],
)
@pytest.mark.parametrize("num_components", [2, 8])
def test_degenerate_data_give_finite_models(key, fit, x, num_components):
    model = fit(x, key=key, num_components=num_components)
    assert all_finite((model, model.log_prob(x), model.sample(key, 5)))
    assert model.weights.sum() == approx(1)


@both_models
def test_far_apart_clusters_keep_their_spread(key, fit):
    x = np.random.default_rng(0).normal(size=(2000, 5)) + np.repeat([[9999.0], [0.0]], 1000, axis=0)
    np.testing.assert_allclose(
        covariances(fit(x, key=key, num_components=2)), [np.eye(5)] * 2, atol=0.2
    )


@both_models
def test_fit_under_jit_and_vmap(key, fit):
    data = np.stack([blobs(0), blobs(1)])
    scores = jax.jit(jax.vmap(lambda x: fit(x, key=key, num_components=2).log_prob(x).mean()))(data)
    expected = [fit(x, key=key, num_components=2).log_prob(x).mean() for x in data]
    np.testing.assert_allclose(scores, expected, rtol=1e-4)


def test_mppca_forms_no_square_matrix(key):
    def everything(x):
        model = mj.MPPCA.fit(x, key=key, num_components=3, rank=2)
        guarded = _guarded.fit(key, x, jnp.zeros(len(x)), model, scores=x[:, :1].T)
        return model.log_prob(model.sample(key, 5)), guarded

    jaxpr = jax.make_jaxpr(everything)(jnp.zeros((50, 301))).jaxpr
    shapes = [variable.aval.shape for equation in equations(jaxpr) for variable in equation.outvars]
    assert (50, 301) in shapes
    assert max(shape.count(301) for shape in shapes) == 1


def test_guarded_fit_learns_structure_and_not_noise(key):
    fit = jax.jit(
        lambda x: _guarded.fit(key, x, jnp.zeros(len(x)), standard_normal(8, 100, 4)).model
    )
    rng = np.random.default_rng(0)
    x, rotation = rng.normal(size=(2000, 100)), np.linalg.qr(rng.normal(size=(100, 100)))[0]
    noise = fit(x)
    assert np.sum(noise.weights > 0) == 1
    np.testing.assert_allclose(covariances(noise)[np.argmax(noise.weights)], np.eye(100), atol=0.02)
    x[:, 0] += np.where(np.arange(2000) < 500, 4, -4)
    x[:, 1] *= 0.2
    model = fit(x @ rotation)
    order = np.argsort(model.weights)[-2:]
    np.testing.assert_allclose(model.weights[order], [0.25, 0.75], atol=0.01)
    np.testing.assert_allclose(model.means[order] @ rotation[0], [4, -4], atol=0.2)
    assert np.all(covariances(model)[order] @ rotation[1] @ rotation[1] < 0.15)


@pytest.mark.parametrize(
    ("x", "weights", "settings", "message"),
    [
        (np.zeros(5), None, {}, "matrix"),
        (np.full((5, 3), np.nan), None, {}, "NaN"),
        (np.zeros((5, 3)), np.ones(4), {}, "weights must have shape"),
        (np.zeros((5, 3)), -np.ones(5), {}, "at least 0"),
        (np.zeros((5, 3)), np.zeros(5), {}, "not all 0"),
        (np.zeros((5, 3)), None, {"rank": 4}, "rank must be at most"),
        (np.zeros((5, 3)), None, {"num_components": 0}, "num_components"),
    ],
)
def test_bad_data_are_refused(key, x, weights, settings, message):
    with pytest.raises(ValueError, match=message):
        mj.MPPCA.fit(x, weights, key=key, **{"num_components": 1, "rank": 1} | settings)


@pytest.mark.parametrize("size", [5, 40])
def test_eigh_matches_numpy_on_singular_matrices_too(size):
    rows = np.random.default_rng(0).normal(size=(2, size, size - 2))
    matrices = rows @ rows.transpose(0, 2, 1) / size
    values, vectors = map(np.asarray, _linalg.eigh(jnp.asarray(matrices)))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-5)
    np.testing.assert_allclose(matrices @ vectors, vectors * values[:, None], atol=1e-5)
    np.testing.assert_allclose(vectors[0].T @ vectors[0], np.eye(size), atol=1e-5)


def test_eigh_of_a_nan_returns():
    assert jnp.all(jnp.isnan(_linalg.eigh(jnp.eye(34).at[3, 3].set(jnp.nan))[0]))
