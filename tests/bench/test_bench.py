import json
import os
import shutil
import subprocess
import sys
import time
import types

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from mppca_jax.bench import _cases, _config, _reference
from mppca_jax.bench.__main__ import app
from mppca_jax.problems import Branches
from tests.helpers import ROOT, approx, finish, start_python, two_processes

CONFIG = """trials = 4
max_evaluations = 80000
[[problems]]
name = "branches"
dim = 4
label = "[red]<script>Größe</script>"
[[methods]]
name = "monte-carlo"
"""
OWN = """trials = 2
max_evaluations = 4000
[[problems]]
cost = "own_cost_module:margin"
blackbox = {}
constants = {{ limit = 3 }}
inputs.load = {{ distribution = "Gumbel_R", loc = 1, scale = 2 }}
[[methods]]
name = "Monte Carlo"
"""


@pytest.fixture
def bench(tmp_path):
    def run(text, *arguments):
        (tmp_path / "c.toml").write_text(text, encoding="utf-8")
        paths = [tmp_path / "c.toml", "--output", tmp_path / "out.json", "--cache", tmp_path]
        return CliRunner().invoke(app, list(map(str, [*paths, *arguments])), catch_exceptions=False)

    return run


def first_case(tmp_path):
    return json.loads((tmp_path / "out.json").read_text())["cases"][0]


def test_table_json_and_report(bench, tmp_path):
    outcome = bench(CONFIG, "--html", tmp_path / "report.html")
    case = first_case(tmp_path)
    assert "[red]<script>Größe</script>" in outcome.stdout
    assert "9.303e-04" in outcome.stdout
    errors = np.array(case["trials"]["probability"]) / case["reference"] - 1
    assert 0 < case["rmse"] == approx(np.sqrt(np.mean(errors**2)), rel=1e-3)
    assert case["compile_seconds"] > 0 < case["seconds"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 1
    if browser := shutil.which("chromium"):
        flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
        flags += " --disable-background-networking --disable-component-update"
        command = [
            browser,
            *flags.split(),
            *["--no-sandbox"] * (os.geteuid() == 0),
            f"--user-data-dir={tmp_path / 'profile'}",
        ]
        shown = subprocess.run(
            [*command, "--dump-dom", (tmp_path / "report.html").as_uri()],
            capture_output=True,
            timeout=120,
        )
        assert "<td>[red]&lt;script&gt;Größe&lt;/script&gt;</td>" in shown.stdout.decode()


@pytest.mark.slow
def test_killed_bench_resumes_and_shards_trials(bench, tmp_path):
    bench(CONFIG, "--batch", 1, "--trials", 40)
    expected = first_case(tmp_path)["trials"]["probability"]
    journal = tmp_path / "out.json.trials"
    journal.unlink()
    arguments = [
        "-m",
        "mppca_jax.bench",
        "c.toml",
        "--output",
        "out.json",
        "--batch",
        2,
        "--trials",
    ]
    process = start_python(*arguments, 100_000, cwd=tmp_path, JAX_NUM_CPU_DEVICES="4")
    while process.poll() is None and not (journal.exists() and journal.stat().st_size > 1000):
        time.sleep(0.01)
    process.kill()
    process.communicate()
    kept = journal.read_text().split("\n")[1:4]
    journal.write_text("\n".join(kept)[:-20])  # as if the kill came in the middle of a write
    finish(start_python(*arguments, 40, cwd=tmp_path, JAX_NUM_CPU_DEVICES="4"))
    assert first_case(tmp_path)["trials"]["probability"] == expected
    assert len(journal.read_text().split("\n")) == 41


def test_changed_settings_do_not_reuse_trials(bench, tmp_path):
    bench(CONFIG)
    bench(CONFIG.replace("80000", "8000"))
    assert first_case(tmp_path)["evaluations"] == 8000


@pytest.mark.parametrize("blackbox", ["true", "false"])
def test_own_cost_and_inputs(bench, tmp_path, blackbox):
    (tmp_path / "own_cost_module.py").write_text(
        'def margin(x):\n    return x["limit"] - x["load"]\n'
    )
    bench(OWN.format(blackbox))
    assert first_case(tmp_path)["probability"] == approx(stats.gumbel_r(1, 2).sf(3), rel=0.06)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_configs_as_people_save_them(tmp_path, encoding):
    messy = (
        CONFIG.replace("80000", "8e4")
        .replace("branches", " BRANCHES")
        .replace("monte-carlo", "MonteCarlo")
    )
    (tmp_path / "messy").write_bytes(messy.replace("\n", "\r\n").encode(encoding))
    (tmp_path / "clean").write_bytes(CONFIG.encode())
    assert _config.read(tmp_path / "messy") == _config.read(tmp_path / "clean")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("trials", "trails", ["'trails'", "'trials'"]),
        ("dim", "dimm", ["problems[0]", "'dimm'", "'dim'"]),
        ("branches", "brunches", ["problems[0].name", "'branches'"]),
        ("dim = 4", "dim = 5", ["problems[0]", "dim must be even"]),
        ("dim = 4", "dim = true", ["problems[0].dim"]),
        ("dim = 4", 'variant = "text"', ["'variant' does not apply"]),
        ("trials = 4", "trials = 2.5", ["trials", "2.5"]),
        ('"monte-carlo"', '"monte-carlo"\nrank = 2', ["methods[0]", "'rank'", "'num_samples'"]),
        ('"monte-carlo"', '"cross-entropy"\nnum_samples = 1e5', ["methods[0]", "too small"]),
        ('name = "branches"', 'cost = "math:sqrtt"', ["'sqrt'"]),
        ('name = "branches"', 'cost = "no_such_module:f"', ["no_such_module"]),
        ("= 4", "4", ["line 1"]),
    ],
)
def test_bad_config_gets_one_line(bench, old, new, words):
    outcome = bench(CONFIG.replace(old, new, 1))
    assert outcome.exit_code == 2
    (line,) = outcome.stderr.splitlines()
    assert all(word in line for word in ["c.toml", *words]), line


def test_absent_device(bench):
    outcome = bench(CONFIG, "--device", "tpu")
    assert outcome.exit_code == 2
    assert "--device tpu: JAX finds no such device" in outcome.stderr


@pytest.mark.parametrize(("name", "count"), [("paper", 20), ("ours", 20)])
def test_shipped_configs_build(name, count):
    assert len(_cases.build(_config.read(ROOT / "configs" / f"{name}.toml"), ROOT)) == count


def test_reference_failures_resume_from_their_cache(tmp_path):
    problem = Branches(4)
    few, _ = _reference.reference_failures(problem, tmp_path / "a", 20)
    resumed, samples = _reference.reference_failures(problem, tmp_path / "a", 300)
    np.testing.assert_array_equal(
        resumed, _reference.reference_failures(problem, tmp_path / "b", 300)[0]
    )
    np.testing.assert_array_equal(resumed[:20], few)
    assert np.all(problem.batch(resumed).min(axis=1) <= 0)
    assert 300 / samples == approx(problem.reference_probability, rel=0.2)


@pytest.mark.slow
def test_metrics_of_a_sound_sampler(bench, tmp_path):
    bench(
        "metrics = true\n"
        + CONFIG.replace("80000", "4e6").replace("dim = 4", "dim = 4\nreference_failures = 2e3"),
        "--trials",
        1,
    )
    case = first_case(tmp_path)
    assert min(case["coverage"], case["trajectory_coverage"]) > 0.85
    assert max(case["ndb"], case["trajectory_ndb"]) < 0.3


def test_label_is_safe_on_an_ascii_terminal(tmp_path):
    label = CONFIG.replace("[red]", "\\u001b]0;\\u0007\\u009b")
    (tmp_path / "c.toml").write_text(label, encoding="utf-8")
    ascii_only = {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONIOENCODING": "",
    }
    process = start_python(
        "-m", "mppca_jax.bench", "c.toml", "--trials", 1, cwd=tmp_path, **ascii_only
    )
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "Gr\\xf6\\xdfe" in output and "Gr\\xf6\\xdfe" in errors
    assert not {"\x1b", "\x07", "\x9b"} & set(output + errors)


JOINED = """
import sys, jax
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
from mppca_jax.bench.__main__ import app
app(["c.toml", "--output", "out.json", "--distributed", "--trials", "3"])
"""
LOGGED = """
import os
def margin(x):
    with open(f"calls{os.getpid()}", "a") as file:
        file.write(".")
    return x["limit"] - x["load"]
"""


@pytest.mark.slow
def test_processes_share_out_the_trials_of_a_black_box(bench, tmp_path):
    (tmp_path / "c.toml").write_text(OWN.format("true"))
    (tmp_path / "own_cost_module.py").write_text(LOGGED)
    with two_processes("-c", JOINED, cwd=tmp_path) as processes:
        list(map(finish, processes))
    assert sorted(path.stat().st_size for path in tmp_path.glob("calls*")) == [4000, 8000]
    shared = first_case(tmp_path)["trials"]["probability"]
    (tmp_path / "own_cost_module.py").write_text(
        LOGGED.replace('f"calls{os.getpid()}"', "os.devnull")
    )
    bench(OWN.format("false"), "--trials", 3)
    assert first_case(tmp_path)["trials"]["probability"] == shared


@pytest.mark.parametrize("blackbox", ["true", "false"])
def test_trials_of_an_edited_cost_are_not_used_again(blackbox, tmp_path, monkeypatch):
    def identity(limit):
        exec(f"def margin(x): return {limit} - x[0]", vars(module := types.ModuleType("own")))
        monkeypatch.setitem(sys.modules, "own", module)
        return _cases.build(_config.read(tmp_path / "c.toml"), tmp_path)[0].identity

    text = f"[[problems]]\ncost = 'own:margin'\ndim = 2\nblackbox = {blackbox}"
    (tmp_path / "c.toml").write_text(text)
    assert identity(3) == identity(3) != identity(2)
