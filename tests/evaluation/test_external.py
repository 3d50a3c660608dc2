"""Other programs as black boxes. The program here is Python itself."""

import codecs
import locale
import os
import re
import runpy
import shutil
import sys
import time
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import mppca_jax as mj
from mppca_jax.bench import _cases, _config
from mppca_jax.evaluation._templates import Template
from tests.helpers import ROOT, approx, assert_holds, quietly

PYTHON = [sys.executable, "-I", "-S"]
INPUTS = mj.Inputs({"load": stats.norm(10, 2)})
FEW = {"key": jax.random.key(0), "max_evaluations": 8, "method": mj.MonteCarlo(num_samples=8)}


def printed(folder, sample):
    return float((folder / "output.log").read_text())


@pytest.fixture
def program(tmp_path):
    def make(text, read=printed, **options):
        (tmp_path / "model.py").write_text(text)
        command = [*PYTHON, "model.py"]
        return mj.external(
            command, tmp_path / "model.py", read, folder=tmp_path / "runs", **options
        )

    return make


@given(st.floats(allow_nan=False), st.integers(-(2**62), 2**62))
def test_values_read_back_exactly(real, whole):
    sample = {"a": np.float64(real), "n": np.int64(whole), "v": np.array([[1.5, real]])}
    words = Template("t", "{{a}} {{ n }} {{v[0, 1]}} {{v}}").filled(sample).split()
    assert [float(words[0]), int(words[1]), *map(float, words[2:])] == [
        real,
        whole,
        real,
        1.5,
        real,
    ]


def test_only_placeholders_change():
    text = ".param r={2*x} $a ${b} {% c %} {{x[1]:.3e}}\r\n"
    assert Template("t", text).filled(np.array([0, 1234.56])) == text[:31] + "1.235e+03\r\n"


@pytest.mark.parametrize(
    "mark, encoding",
    [
        (b"", "cp1252"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF32_BE, "utf-32-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_a_template_keeps_its_encoding(mark, encoding, tmp_path):
    (tmp_path / "t").write_bytes(mark + "* 5 µF\r\nC1 {{size}}\r".encode(encoding))
    filled = Template.read(tmp_path / "t").encoded({"size": 0.25})
    assert filled == mark + "* 5 µF\r\nC1 0.25\r".encode(encoding)


def test_a_binary_file_is_copied(tmp_path):
    (tmp_path / "mesh").write_bytes(data := b"\0\xff{{b}}\x01" + bytes(range(256)))
    assert Template.read(tmp_path / "mesh").encoded({"a": 1.0}) == data
    assert Template("t", "stray\0 {{a}}").filled({"a": 1.0}) == "stray\0 1.0"


def test_the_locale_changes_no_number(program, monkeypatch):
    monkeypatch.setenv("LC_ALL", "de_DE.UTF-8")
    monkeypatch.setattr(locale, "localeconv", lambda: {"decimal_point": ","})
    text = "import os; assert os.environ['LC_NUMERIC'] == 'C' and 'LC_ALL' not in os.environ\n"
    assert program(text + "print({{load}})")({"load": np.float64(1 / 3)}) == 1 / 3


def test_no_shell_sees_the_arguments(tmp_path):
    command = [*PYTHON, "-c", "import sys; print(sys.argv[1])", "$HOME; {{x[0]}} *"]
    seen = []

    def read(folder, sample):
        seen.append((folder / "output.log").read_text())
        return sample[0]

    assert mj.external(command, [], read, folder=tmp_path)(np.array([0.5])) == 0.5
    assert seen == ["$HOME; 0.5 *\n"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "fault, cause",
    [
        ("raise SystemExit(3)", "exited with code 3"),
        ("pass", "Reading the output raised ValueError"),
    ],
)
def test_a_failed_run_keeps_its_folder_and_log(program, tmp_path, fault, cause):
    text = f"if {{{{load}}}} > 11:\n  print('singular matrix')\n  {fault}\nelse:\n  print(1)"
    result = quietly(mj.estimate, program(text), INPUTS, **FEW)
    assert 0 < len(result.errors) == result.num_nan == len(list((tmp_path / "runs").iterdir()))
    for sample, error in result.errors:
        assert cause in error and error.endswith("singular matrix")
        folder = Path(re.search(r"Its folder is (.*), and", error)[1])
        assert repr(sample["load"]) in (folder / "model.py").read_text()


def test_a_timeout_ends_the_program_and_its_children(program, tmp_path):
    text = (
        "import subprocess, sys, time  # {{load}}\n"
        "child = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(60)'])\n"
        "print(child.pid, flush=True)\ntime.sleep(60)"
    )
    with pytest.raises(Exception, match="timed out after 2 s") as caught:
        program(text, timeout=2)({"load": 1.0})
    child, deadline = int(str(caught.value).split()[-1]), time.monotonic() + 10
    while psutil.pid_exists(child) and psutil.Process(child).status() != psutil.STATUS_ZOMBIE:
        assert time.monotonic() < deadline


def test_a_program_that_never_works_stops_the_first_batch(program, tmp_path):
    box, path = program("raise SystemExit('no licence')  # {{load}}", retries=0), tmp_path / "run"
    options = {"key": jax.random.key(0), "max_evaluations": 80, "checkpoint": path}
    with pytest.raises(TypeError, match=r"(?s)first 4 samples.*no licence"):
        mj.estimate(box, INPUTS, **options)
    result = mj.estimate(program("print(16 - {{load}})", timeout=99), INPUTS, **options)
    assert_holds(result, stats.norm.sf(3))
    assert not result.errors


@pytest.mark.parametrize(
    "text, read, cause",
    [
        ("\n{{lod}}", printed, r"\{\{lod\}\} in model.py, line 2, names no input.*load"),
        ("{{load[2]}}", printed, "outside that input's shape"),
        ("{{load:d}}", printed, "does not suit float64"),
        ("{{load:n}}", printed, "format that is not like"),
        ("print(1)", printed, "Neither the command nor a template has a placeholder"),
        ("{{load}}", lambda folder, sample: "1.5", "read returned '1.5'"),
    ],
)
def test_a_bad_setup_stops_at_once(program, text, read, cause):
    with pytest.raises(ValueError, match=cause):
        mj.estimate(program(text, read), INPUTS, **FEW)


@pytest.mark.parametrize(
    "command, templates, cause",
    [
        ("no-such-solver {{a}}", [], "not on the PATH"),
        ([*PYTHON, "{{a}}", ">", "out"], [], "without a shell"),
        ([], [], "list of strings"),
        (PYTHON, [__file__, __file__], "Two files"),
        (PYTHON, ["absent.cir"], "absent.cir"),
    ],
)
def test_bad_arguments(command, templates, cause):
    with pytest.raises((OSError, TypeError, ValueError), match=cause):
        mj.external(command, templates, printed)


def test_config_names_a_bad_placeholder(tmp_path):
    (tmp_path / "deck").write_text("{{x[2]}}")
    (tmp_path / "c.toml").write_text(
        f"[[problems]]\ncommand = {PYTHON!r}\ntemplates = 'deck'\ndim = 2\n"
        "cost = 'tests.evaluation.test_external:printed'"
    )
    with pytest.raises(_config.ConfigError, match=r"problems\[0\].*deck, line 1.*shape"):
        _cases.build(_config.read(tmp_path / "c.toml"), tmp_path)
    identities = set()
    for text in ("{{x[0]}}", "{{x[1]}}"):  # the trials of one must not stand for the other
        (tmp_path / "deck").write_text(text)
        identities.add(_cases.build(_config.read(tmp_path / "c.toml"), tmp_path)[0].identity)
    assert len(identities) == 2


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.slow
def test_ngspice_example_and_its_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = ROOT / "examples" / "spice"
    found = runpy.run_path(str(folder / "low_pass.py"), run_name="__main__")
    assert_holds(found["result"], found["exact"])
    assert found["result"].probability == approx(found["exact"], rel=0.02)
    factors = {"capacitance": 25 / 34, "resistance": 9 / 34}
    assert found["point"].importance_factors == approx(factors, abs=2e-3)

    (case,) = _cases.build(_config.read(folder / "low_pass.toml"), folder)
    sample = {"resistance": 1000.0, "capacitance": 1e-3 / (2000 * np.pi)}
    assert case.cost(sample)[0] == approx(0.5**0.5 - found["LOWEST"], rel=1e-9)
    assert isinstance(case.job().method, mj.Surrogate)
    assert os.listdir("runs") == []
