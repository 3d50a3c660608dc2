"""`make gpu`, on a CPU."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks import pages
from benchmarks.gpu import checks, rows
from tests.helpers import ROOT


@pytest.fixture
def command(tmp_path):
    def run(*arguments, python=(sys.executable,), **environment):
        output = tmp_path / "gpu.json"
        done = subprocess.run(
            [*python, "-m", "benchmarks.gpu", "--output", output, *arguments],
            cwd=ROOT,
            env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment,
            capture_output=True,
            text=True,
        )
        saved = json.loads(output.read_text()) if output.exists() else {}
        return done.returncode, done.stdout + done.stderr, saved

    return run


def test_without_a_gpu_it_says_so_and_saves_nothing(command):
    code, text, saved = command()
    assert code and "No GPU" in text and not saved


def test_it_names_the_packages_that_it_lacks(command, tmp_path):
    (tmp_path / "equinox.py").write_text("raise ModuleNotFoundError(name='equinox')")
    code, text, _ = command(python=(sys.executable, "-S"), PYTHONPATH=str(tmp_path))
    assert code and "lacks cloudpickle, equinox" in text and "needs the package equinox" in text


def test_an_unknown_row_is_refused(command):
    code, text, _ = command("keyd")
    assert code and "no row is called 'keyd'" in text


@pytest.mark.slow
def test_it_goes_on_after_a_row_that_fails_and_keeps_earlier_rows(command, tmp_path, monkeypatch):
    (tmp_path / "jax_f16.py").write_text("import os; os._exit(7)")
    code, text, _ = command("--device=cpu", "f16", "time/density", PYTHONPATH=str(tmp_path))
    assert code and "These rows failed: f16\n" in text
    code, _, saved = command("--device=cpu", "rollout")
    found = saved["cpu"]["rows"]
    assert not code and found.keys() == {"f16", "time/density", "rollout"}
    assert "code 7" in found["f16"]["fault"]

    found["time/density@cpu"] = found["time/density"]
    read = pages.read
    monkeypatch.setattr(
        pages, "read", lambda name: {"A card": saved["cpu"]} if name == "gpu" else read(name)
    )
    page = pages.pages()["gpu.md"]
    assert "## A card" in page and "failed: `f16`" in page and "No GPU has" not in page
    assert f"| {found['time/density']['ratio']:.2f} | 1.0 |" in page


@pytest.mark.slow
def test_a_row_that_runs_out_of_time_fails(command):
    code, _, saved = command("--device=cpu", "--minutes=0.2", "time/vmap")
    assert code and "out of time" in saved["cpu"]["rows"]["time/vmap"]["fault"]


@pytest.mark.slow
def test_every_kind_of_row_passes(command, tmp_path):
    """The rows that are left out run the same code with other sizes."""
    timed = "time/f16_small", "time/vmap", "time/oscillator", "time/em", "profile"
    chosen = "*/python/32", "monte_carlo", *rows.FEATURES, *timed
    code, text, saved = command("--device=cpu", *chosen)
    assert not code, text
    assert all(saved["cpu"]["rows"][name]["ratio"] > 0 for name in timed[:-1])
    assert (tmp_path / "gpu.profile.json.gz").stat().st_size


@pytest.mark.slow
def test_products_in_reduced_precision_are_caught(monkeypatch, nothing_compiled):
    def reduced(*operands, real=jax.numpy.matmul, **options):
        if np.shape(operands[0])[-1] == 1000:
            operands = (jax.lax.reduce_precision(each, 8, 10) for each in operands)
        return real(*operands, **options)

    monkeypatch.setattr(jax.numpy, "matmul", reduced)
    with pytest.raises(AssertionError, match="TF32 would give"):
        checks.log_weights()
