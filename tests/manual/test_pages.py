"""The manual's pages are current, and their code samples give the right answers."""

import re
import sys

import jax
import numpy as np
import pytest
from scipy import signal, stats

import mppca_jax as mj
from benchmarks import pages
from mppca_jax.analysis._answers import Answer
from mppca_jax.bench import _cases, _config
from tests.helpers import ROOT, approx, assert_holds
from tests.manual.markdown import PAGES, blocks

TESTED_APART = "api", "not-ok", "recipes"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.stem not in TESTED_APART],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_python_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert names["result"].ok
    assert all(value.ok for value in names.values() if isinstance(value, Answer))
    if page.name == "README.md":
        gusts = np.random.default_rng(0).standard_normal((1_000_000, 100), np.float32)
        count = np.sum(np.abs(jax.vmap(names["sway"])(gusts)).max(axis=1) >= 2)
        assert names["result"].probability == approx(count / 1e6, rel=0.25)


@pytest.mark.slow
def test_each_status_has_a_case_and_a_cure():
    names, found = {}, []
    for block in blocks(page := ROOT / "docs" / "not-ok.md", "python"):
        exec(block, names)
        if "before" in names:
            found.append(names["before"].status.name)
            assert names["result"].ok
    assert found == re.findall(r"^## `(\w+)`", page.read_text(encoding="utf-8"), re.M)
    assert {"OK", *found} == set(mj.Status.__members__)


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="rtamt needs an older Python")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, rng = {}, np.random.default_rng(0)
    for block in blocks(ROOT / "docs" / "recipes.md", "python"):
        exec(block, names)
    high = signal.lfilter([1], [1, -0.6], rng.normal(size=(2_000_000, 10))) > 2.5
    assert_holds(
        names["by_rtamt"], np.mean(np.any(high[:, :8] & high[:, 1:9] & high[:, 2:], axis=1))
    )
    # It settles at 20 + power / cooling, and that ratio is lognormal.
    assert_holds(names["by_fmpy"], stats.lognorm.sf(70, np.hypot(0.1, 0.12), scale=40))
    totals = names["load"].ppf(names["vine"].sample(2_000_000, seeds=[0])).sum(axis=1)
    assert names["by_vine"].ok
    assert names["by_vine"].probability == approx(np.mean(totals >= 80), rel=0.2)


def test_config_samples_are_valid(tmp_path):
    samples = [block for page in PAGES for block in blocks(page, "toml")]
    assert samples
    (tmp_path / "beam.py").write_text('def margin(x):\n    return x["strength"] - x["load"]\n')
    for sample in samples:
        (tmp_path / "sample.toml").write_text(sample)
        assert _cases.build(_config.read(tmp_path / "sample.toml"), tmp_path)


def test_links_lead_somewhere():
    def prose(page):
        return re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))

    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", prose(page))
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
