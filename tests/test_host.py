"""Black boxes, executors, ask and tell, and checkpoints."""

import multiprocessing
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import jax
import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.driver import _room

from . import simulators
from .helpers import Plane, approx, assert_holds, finish, quietly, start_python

OPTIONS = {
    "key": jax.random.key(0),
    "max_evaluations": 2400,
    "method": mj.CrossEntropy(200, gradients=False),
}
PLAIN = {"key": jax.random.key(0), "max_evaluations": 192, "method": mj.MonteCarlo(num_samples=96)}


@pytest.fixture(scope="module")
def fused():
    result = jax.jit(lambda: mj.estimate(Plane(2.5), 2, **OPTIONS))()
    assert_holds(result, norm.sf(2.5))
    return result


@pytest.fixture(scope="module")
def raised():
    return quietly(mj.estimate, mj.blackbox(simulators.raises), 2, **PLAIN)


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def assert_same_answer(result, expected):
    assert result.num_evaluations == expected.num_evaluations
    assert result.status == expected.status
    assert result.probability == approx(expected.probability, rel=1e-3)


@pytest.mark.parametrize(
    "cost", [mj.blackbox(simulators.plane), mj.blackbox(lambda x: 2.5 - x[:, 0], batched=True)]
)
def test_black_box_equals_the_fused_run(fused, cost, capfd):
    assert_same_answer(mj.estimate(cost, 2, progress=True, **OPTIONS), fused)
    assert "threshold 0, estimate 0.00" in capfd.readouterr().err


@pytest.mark.parametrize("make", [ThreadPoolExecutor, process_pool])
def test_executors(fused, make):
    with make() as executor:
        assert_same_answer(
            mj.estimate(mj.blackbox(simulators.plane, executor=executor), 2, **OPTIONS), fused
        )


@pytest.mark.filterwarnings("ignore")
def test_dask_cluster(raised):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        result = quietly(
            mj.estimate, mj.blackbox(simulators.raises, executor=client.get_executor()), 2, **PLAIN
        )
    assert_same_answer(result, raised)
    assert result.errors == raised.errors


def test_sample_that_raises_is_retried_and_reported(raised):
    assert raised.status == mj.Status.NAN_COSTS
    assert raised.num_nan == len(raised.errors) == raised.num_retries / 2 > 0
    assert all(
        x[1] > 2.2 and error == "RuntimeError: <mesh> did not converge"
        for x, error in raised.errors
    )
    assert "&lt;mesh&gt;" in raised._repr_html_()


def test_batch_that_raises_loses_only_its_bad_samples(raised):
    box = mj.blackbox(lambda xs: [simulators.raises(x) for x in xs], batched=True)
    assert quietly(mj.estimate, box, 2, **PLAIN).errors == raised.errors


def test_dead_worker_is_charged_to_its_own_sample(raised):
    with process_pool() as executor:
        result = quietly(
            mj.estimate, mj.blackbox(simulators.dies, executor=executor, retries=1), 2, **PLAIN
        )
    assert_same_answer(result, raised)
    assert [x for x, _ in result.errors] == [x for x, _ in raised.errors]
    assert "BrokenProcessPool" in result.message


def test_passing_fault_is_cured_by_a_retry():
    calls = []

    def flaky(x):
        calls.append(x)
        return 1 / (len(calls) != 5) * x[0]

    result = mj.estimate(mj.blackbox(flaky), 2, **PLAIN)
    assert (result.num_nan, result.num_retries, len(calls)) == (0, 1, 193)


def test_margins_and_tiny_safe_costs_survive_float32():
    result = mj.estimate(mj.blackbox(lambda x: (1e-60 * x[0], 1e300 * (0.5 - x[1]))), 2, **PLAIN)
    np.testing.assert_allclose(result.margin_probabilities, [0.5, 0.31], atol=0.12)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x[0] > 0, "boolean"),
        (lambda x: None, "real number"),
        (lambda x: x[:, 0], "all of its first.*IndexError"),
        (lambda x: x[: 1 + (x[0] > 0)], "same number"),
    ],
)
def test_bad_black_boxes(function, message):
    with pytest.raises(TypeError, match=message):
        mj.estimate(mj.blackbox(function), 2, **PLAIN)


def test_masked_costs_are_nan():
    box = mj.blackbox(lambda x: np.ma.masked_where(x[:, 1] > 1, 2.5 - x[:, 0]), batched=True)
    assert quietly(mj.estimate, box, 2, **PLAIN).status == mj.Status.NAN_COSTS


def test_black_box_under_jit_is_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: mj.estimate(mj.blackbox(simulators.plane), 2, **PLAIN))()


def test_ask_and_tell_across_processes(fused, tmp_path):
    run, path = mj.Run(2, **OPTIONS), tmp_path / "run.npz"
    run.tell(2.5 - run.ask()[:, 0])
    np.save(tmp_path / "costs.npy", 2.5 - run.ask()[:, 0])
    mj.save(path, run)
    script = """
import numpy as np, mppca_jax as mj
run = mj.load("run.npz")
run.tell(np.load("costs.npy"))
mj.save("run.npz", run)
"""
    finish(start_python("-c", script, cwd=tmp_path))
    run = mj.load(path)
    assert run.num_evaluations == 400
    while not run.done:
        run.tell(2.5 - run.ask()[:, 0])
    assert_same_answer(run.result(), fused)


def test_refused_costs_leave_the_run_intact(fused):
    run = mj.Run(2, **OPTIONS)
    costs = 2.5 - run.ask()[:, 0]
    with pytest.raises(ValueError, match="200 samples"):
        run.tell(costs[1:])
    run.tell(costs)
    with pytest.raises(ValueError, match="told already"):
        run.tell(costs)
    batch = run.ask()
    with pytest.raises(ValueError, match="told already"):
        run.tell(costs)
    with pytest.raises(ValueError, match="margins"):
        run.tell(batch)
    with pytest.raises(ValueError, match="not done"):
        run.result()
    np.testing.assert_array_equal(run.ask(), batch)
    while not run.done:
        run.tell(2.5 - run.ask()[:, 0])
    assert_same_answer(run.result(), fused)


KILLED = """
import os, signal, jax, mppca_jax as mj
log, calls, plain_replace = open("calls", "a", buffering=1), [0], os.replace
def cost(x):
    log.write("\\n")
    calls[0] += 1
    if str(calls[0]) == os.environ["KILL"]:
        os.kill(os.getpid(), signal.SIGKILL)
    return 2.5 - x[0]
def replace(*paths):
    if os.environ["KILL"] == "saving" and calls[0] > 300:
        os.kill(os.getpid(), signal.SIGKILL)
    plain_replace(*paths)
os.replace = replace
box = mj.blackbox(cost, chunk_size=50)
options = {"max_evaluations": 2400, "method": mj.CrossEntropy(200, gradients=False)}
result = mj.estimate(box, 2, key=jax.random.key(0), checkpoint="run.npz", **options)
mj.save("result.npz", result)
"""


def test_killed_run_resumes_to_the_same_answer(fused, tmp_path):
    for moment in ("130", "saving"):
        process = start_python("-c", KILLED, cwd=tmp_path, KILL=moment)
        process.communicate()
        assert process.returncode == -signal.SIGKILL
    finish(start_python("-c", KILLED, cwd=tmp_path, KILL="never"))
    assert_same_answer(mj.load(tmp_path / "result.npz"), fused)
    assert len((tmp_path / "calls").read_text()) == 2400 + 30 + 50
    assert not list(tmp_path.glob(".*partial"))


def test_checkpoint_from_other_settings_is_refused(fused, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "run.npz"}
    assert_same_answer(mj.estimate(Plane(2.5), 2, **options), fused)
    before = options["checkpoint"].read_bytes()
    changes = {"key": jax.random.key(1), "max_evaluations": 4800, "method": mj.CrossEntropy(rank=1)}
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"another {name}"):
            mj.estimate(Plane(2.5), 2, **options | {name: value})
    with pytest.raises(ValueError, match="another cost"):
        mj.estimate(Plane(2.6), 2, **options)
    assert options["checkpoint"].read_bytes() == before
    assert_same_answer(mj.estimate(Plane(2.5), 2, **options), fused)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the maps")
def test_compiled_steps_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    def maps():
        return len(_room._MAPS.read_bytes().splitlines())

    mj.estimate(Plane(0.5), 7, **PLAIN)
    before = maps()
    monkeypatch.setattr(_room, "_MOST_USED", 0)
    _room.make_room("a run of another size")
    assert maps() < before - 100
