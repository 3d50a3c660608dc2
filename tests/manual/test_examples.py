"""The examples run, and give the right answers."""

import runpy

import jax
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from benchmarks import pages, processes, real_systems
from tests.helpers import ROOT, approx, assert_holds


def example(name, run_name=None):
    with jax.numpy_dtype_promotion("standard"):  # optax needs it
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name=run_name)


@pytest.mark.slow
def test_structure(key):
    found = example("structure")
    margins = found["margins"](found["inputs"].sample(key, 3_000_000))
    count = int(np.sum(np.minimum(*margins.values()) <= 0))
    assert found["result"].ok
    assert abs(float(found["result"].probability) * 3e6 - count) < 4 * np.sqrt(count) + 0.1 * count


@pytest.mark.slow
def test_scipy_ode(key):
    found = example("scipy_ode")
    x = {name: np.asarray(v, float) for name, v in found["inputs"].sample(key, 3_000_000).items()}
    ratio = x["damping"] / (2 * np.sqrt(x["stiffness"]))
    peak = (
        x["speed"]
        / np.sqrt(x["stiffness"])
        * np.exp(-ratio * np.arccos(ratio) / np.sqrt(1 - ratio**2))
    )
    assert found["result"].probability == approx(np.mean(peak >= 0.3), rel=0.2)


@pytest.mark.slow
def test_external_program():
    assert_holds(example("external_program")["result"], stats.norm.sf(4))


@pytest.mark.slow
def test_diffrax_model():
    result = example("diffrax_model")["result"]
    assert_holds(result, 8.34e-4)  # by 3 million runs of Heun's method in NumPy; s.e. 2%
    assert result.num_gradients > 0 and result.route.endswith("planes")


@pytest.mark.slow
def test_f16():
    found = example("f16")
    assert_holds(found["result"], found["jet"].reference_probability)


@pytest.mark.slow
def test_power_grid():
    result = example("power_grid", "__main__")["result"]
    assert_holds(result, real_systems.grid().probability)
    bus_4_cut_off = ("line[3]", "line[7]")
    assert bus_4_cut_off in [mode.cut_set for mode in mj.analysis.failure_modes(result)[:4]]


def test_heat_conduction_by_its_adjoint(key):
    found = example("heat_conduction")
    fine, uniform = found["fine"], {"log_conductivity": np.zeros(144)}
    assert found["LIMIT"] - fine.margin(uniform) == approx(0.07367, rel=0.002)  # by Fourier series
    box = mj.blackbox(fine.margin, gradient=fine.gradient)
    result = mj.estimate(box, found["inputs"], key=key, max_evaluations=300)
    assert_holds(result, pages.read("cheap_models")["reference/plate/24000"]["probability"])


@pytest.mark.slow
def test_dike():
    found = example("dike")
    assert found["curve"].ok
    assert found["curve"].integrate(found["level"])[0] == approx(0.0302, rel=0.05)


@pytest.mark.slow
def test_gain_sweep():
    found = example("gain_sweep")
    gains = np.asarray(found["gains"], float)
    variance = 0.09 * (1 + gains**2) * (1 - (1 - gains) ** 40) / (1 - (1 - gains) ** 2)
    assert found["ok"].all()
    np.testing.assert_allclose(
        found["probabilities"], 2 * stats.norm.sf(1.8 / np.sqrt(variance)), rtol=0.06
    )


@pytest.mark.slow
def test_tune_damping():
    found = example("tune_damping")
    assert found["after"].ok
    assert 10 < found["before"].probability / found["after"].probability < 40


@pytest.mark.slow
def test_simpy_queue():
    found = example("simpy_queue", "__main__")
    assert_holds(found["result"], processes.long_wait(30, 2, 1, found["LIMIT"]))
    assert found["again"]["patience"].min() <= 0


@pytest.mark.slow
def test_gymnasium_cartpole():
    found = example("gymnasium_cartpole", "__main__")
    assert_holds(found["result"], 4.54e-3)  # by a million episodes in NumPy; s.e. 1.5%
    assert np.all(np.abs(found["paths"][:, -1, 2]) >= np.radians(12))
