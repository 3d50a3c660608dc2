"""The examples and the manual's code samples run, and give the right answers."""

import re
import runpy

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks import pages, processes
from mppca_jax.bench import _cases, _config
from tests.helpers import ROOT, approx, assert_holds

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(name, run_name=None):
    with jax.numpy_dtype_promotion("standard"):  # optax needs it
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name=run_name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
def test_structure(key):
    found = example("structure")
    margins = found["margins"](found["inputs"].sample(key, 3_000_000))
    count = int(np.sum(np.asarray(margins).min(axis=0) <= 0))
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
    assert result.route == "gradient planes"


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


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.slow
def test_python_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert names["result"].ok
    if page.name == "README.md":
        assert_holds(names["result"], 2 * stats.norm.sf(3.5))
        assert names["mast"].ok and names["beam"].ok and names["drift"].ok


def test_config_samples_are_valid(tmp_path):
    samples = [block for page in PAGES for block in blocks(page, "toml")]
    assert samples
    (tmp_path / "beam.py").write_text('def margin(x):\n    return x["strength"] - x["load"]\n')
    for sample in samples:
        (tmp_path / "sample.toml").write_text(sample)
        assert _cases.build(_config.read(tmp_path / "sample.toml"), tmp_path)


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_generated_pages_are_current():
    for name, text in pages.pages().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text


def test_own_proposal_and_method_are_short_and_right():
    names = {}
    for block in blocks(ROOT / "docs" / "extending.md", "python"):
        exec(block, names)
        assert len(block.splitlines()) < 40
        assert_holds(names["result"], stats.norm.sf(4))
        assert names["result"].cov < 0.06
