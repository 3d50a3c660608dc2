"""What an external program reads is what was meant, and a checkpoint knows its files."""

import sys
import time

import jax
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax.evaluation import for_inputs
from mppca_jax.evaluation._templates import Template, WidthError
from tests.helpers import quietly
from tests.simulators import is_alive

LOAD = mj.Inputs({"load": stats.norm(10, 2)})
FEW = {"key": jax.random.key(0), "max_evaluations": 16, "method": mj.MonteCarlo(num_samples=8)}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(folder, sample):
    return float((folder / "output.log").read_text())


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize("shell", [[], ["sh"]])
def test_a_script_that_is_also_a_template_runs_filled(shell, tmp_path):
    path = script(tmp_path / "run.sh", "echo {{load}}")
    for name in (path, "./run.sh"):
        assert mj.external([*shell, name], [path], printed)({"load": 7.5}) == 7.5


def test_a_folder_keeps_its_subfolders_and_permissions_and_is_the_working_directory(tmp_path):
    script(tmp_path / "model" / "bin" / "inner", 'cat "$PWD/data/load.txt" > empty/out')
    script(tmp_path / "model" / "run", "bin/inner && cat empty/out")
    for name in ("data", "empty"):
        (tmp_path / "model" / name).mkdir()
    (tmp_path / "model" / "data" / "load.txt").write_text("{{load}}")
    assert mj.external(["./run"], "model", printed)({"load": 2.5}) == 2.5


def test_pwd_is_the_folder_of_the_run():
    code = "import os; assert os.path.samefile(os.environ['PWD'], '.'); print({{x[-1]}})"
    assert mj.external([sys.executable, "-S", "-c", code], [], printed)(np.arange(3.0)) == 2


@pytest.mark.parametrize("text", ["{{x[-1, 0]}}", "{{ x[1][0] }}", "{{x [ -1 ][-2]}}"])
def test_indices_count_from_either_end(text):
    assert Template("t", text).filled(np.array([[1.0, 2], [3, 4]])) == "3.0"


@pytest.mark.parametrize("text", ["{{x[i]}}", "{{x[0:2]}}", "{{x[0}}", "{{x[0]}", "{{x[0]*2}}"])
def test_what_is_meant_as_a_placeholder_is_not_passed_over(text):
    with pytest.raises(ValueError, match="in t, line 1"):
        Template("t", text).filled(np.zeros(3))


def checked(text, marginal):
    return for_inputs(mj.external(["echo", text], [], printed), mj.Inputs({"a": marginal}))


def test_a_format_that_changes_the_value_is_refused():
    with pytest.raises(ValueError, match="overflows its width"):
        checked("{{a:8.3f}}{{a:8.1f}}", stats.norm(9000, 400))
    with pytest.raises(ValueError, match=r"rounds .*e-08 to 0"):
        checked("{{a:12.6f}}", stats.norm(8e-8, 1e-8))
    with pytest.raises(ValueError, match="of that input's spread"):
        checked("{{a:.1e}}", stats.norm(2.1e11, 5e9))
    with pytest.raises(WidthError):
        Template("t", "{{a:8.3f}}1").filled({"a": 10_000.0})
    assert checked("{{a:8.3f}}", stats.norm(10, 2))({"a": np.float64(12.3456)}) == 12.346


def test_whole_numbers_are_written_without_a_point():
    command = [sys.executable, "-S", "-c", "print(5 - int('{{x[0]}}'))"]
    box = mj.external(command, [], printed, retries=0)
    result = quietly(mj.estimate, box, mj.Inputs([mj.inputs.measured([2, 3, 3, 8])]), **FEW)
    assert not result.errors and 0 < result.probability < 0.6


@pytest.mark.parametrize("lacking", [0, 5])
def test_output_that_lacks_a_margin_is_a_failed_run(lacking):
    seen = []

    def read(folder, sample):
        seen.append(float(sample["load"]))
        whole = len(seen) <= lacking or seen[-1] != seen[lacking]
        return {"stress": 12 - printed(folder, sample)} | ({"drift": 1.0} if whole else {})

    result = quietly(mj.estimate, mj.external(["echo", "{{load}}"], [], read), LOAD, **FEW)
    assert result.margin_names == ("drift", "stress")
    assert len(result.errors) == 1 and "lacks the margin 'drift'" in result.errors[0][1]


def test_a_checkpoint_is_refused_after_an_edit_that_changes_only_a_rare_mode(tmp_path):
    def run(rare):
        path = script(tmp_path / "run.sh", f"echo {{{{load}}}} # fails beyond {rare}")
        box = mj.external([path], [path], lambda *given: 12 - printed(*given))
        return quietly(mj.estimate, box, LOAD, checkpoint="study.npz", **FEW).probability

    assert run(20) == run(20)
    with pytest.raises(ValueError, match=r"run\.sh has changed"):
        run(19)


def test_a_timeout_ends_a_child_whose_parent_has_exited(tmp_path):
    path = script(tmp_path / "run", f"(sleep 300 & echo $! > {tmp_path}/pid); sleep 300")
    with pytest.raises(Exception, match="timed out"):
        mj.external([path, "{{load}}"], [], printed, timeout=0.5)({"load": 1.0})
    deadline, pid = time.monotonic() + 10, int((tmp_path / "pid").read_text())
    while is_alive(pid) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not is_alive(pid)


@pytest.mark.parametrize(
    ("text", "marginal", "written"),
    [
        ("{{a}}", mj.inputs.measured([50.0, 60.0]), {"50.0", "60.0"}),
        ("{{a}}", stats.rv_discrete(values=([50.0, 60.0], [0.5, 0.5])), {"50.0", "60.0"}),
        ("{{a}}", stats.randint(50, 52), {"50", "51"}),
        ("{{a}}", mj.inputs.measured([1e-5, 1e16]), {"1.0e-05", "1.0e+16"}),
        ("{{a:5g}}|", mj.inputs.measured([50.0, 6000.0]), {" 50.0|", "6000.|"}),
    ],
)
def test_a_real_is_written_with_its_point(text, marginal, written):
    def read(folder, sample):
        return seen.add((folder / "output.log").read_text().strip("\n")) or 1.0

    seen = set()
    quietly(mj.estimate, mj.external(["echo", text], [], read), mj.Inputs({"a": marginal}), **FEW)
    assert seen == written


@pytest.mark.parametrize(
    ("law", "written"),
    [
        (lambda n: stats.randint(n, n + 2), {"50", "51"}),
        (lambda n: stats.rv_discrete(values=([50.5, 51.0], [0.5, 0.5]))(), {"50.5", "51.0"}),
    ],
)
def test_a_conditional_input_is_written_as_its_law_has_it(law, written):
    def read(folder, sample):
        return seen.add((folder / "output.log").read_text().strip("\n")) or 1.0

    seen, inputs = set(), mj.Inputs({"n": 50, "a": mj.inputs.conditional(law)})
    quietly(mj.estimate, mj.external(["echo", "{{a}}"], [], read), inputs, **FEW)
    assert seen == written


def test_a_template_is_read_when_the_estimate_begins(tmp_path):
    path = script(tmp_path / "run.sh", "echo {{load}}")
    box = mj.external([path], [path], lambda *given: 10 - printed(*given))
    assert quietly(mj.estimate, box, LOAD, **FEW).probability > 0
    script(path, "echo -{{load}}")
    assert quietly(mj.estimate, box, LOAD, **FEW).probability == 0


@pytest.mark.parametrize("writes_below", [0, 10, 99])
def test_output_from_a_run_by_hand_is_never_taken_for_a_result(writes_below, tmp_path):
    awk = "awk 'BEGIN { if ({{load}} < %d) print {{load}} > \"stress\" }'"
    script(tmp_path / "model" / "run", "echo busy > solver.log; " + awk % writes_below)
    for name, text in {"stress": "1", "limit": "9", "solver.log": "old"}.items():
        (tmp_path / "model" / name).write_text(text)

    def read(folder, sample):
        return float((folder / "limit").read_text()) - float((folder / "stress").read_text())

    box = mj.external(["./run"], "model", read, retries=0)
    if not writes_below:
        with pytest.raises(TypeError, match="did not write limit or stress"):
            mj.estimate(box, LOAD, **FEW)
        return
    result = quietly(mj.estimate, box, LOAD, **FEW)
    expected = mj.blackbox(lambda x: 9 - x["load"] if x["load"] < writes_below else np.nan)
    expected = quietly(mj.estimate, expected, LOAD, **FEW)
    assert (result.probability, result.num_nan) == (expected.probability, expected.num_nan)
