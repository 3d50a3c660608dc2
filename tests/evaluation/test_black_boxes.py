"""Black boxes and their executors."""

import _thread
import functools
import itertools
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import jax
import loky
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.evaluation import _processes
from tests import simulators
from tests.helpers import (
    OPTIONS,
    PLAIN,
    Plane,
    assert_holds,
    assert_same_answer,
    quietly,
)


@pytest.fixture(scope="module")
def raised():
    return quietly(mj.estimate, mj.blackbox(simulators.raises), 2, **PLAIN)


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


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
@pytest.mark.slow
def test_dask_cluster(raised, tmp_path):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    logged = functools.partial(simulators.counted, tmp_path / "calls", simulators.raises)
    with cluster, distributed.Client(cluster) as client:
        result = quietly(mj.estimate, mj.blackbox(logged, executor=client.get_executor), 2, **PLAIN)
        assert (tmp_path / "calls").stat().st_size == 192 + result.num_retries
        logged = functools.partial(simulators.counted, tmp_path / "equal", np.sum)
        inputs = mj.Inputs([stats.bernoulli(0.5)] * 2)
        quietly(mj.estimate, mj.blackbox(logged, executor=client.get_executor()), inputs, **PLAIN)
        own = functools.partial(distributed.Client, cluster.scheduler_address)
        with pytest.raises(ValueError, match="timeout cannot end a call"):
            mj.estimate(mj.blackbox(np.sum, executor=own, timeout=1), 2, **PLAIN)
        assert client.submit(abs, -1).result(timeout=30) == 1
    assert (tmp_path / "equal").stat().st_size == 192
    assert_same_answer(result, raised)
    assert result.errors == raised.errors


def test_loky_factory(raised):
    box = mj.blackbox(simulators.dies, executor=lambda: loky.ProcessPoolExecutor(2), retries=0)
    assert_same_answer(quietly(mj.estimate, box, 2, **PLAIN), raised)


def test_function_that_a_spawned_worker_cannot_import(tmp_path):
    def local(x):
        return float(os.environ["LIMIT"]) - x[0]

    context, lock = multiprocessing.get_context("spawn"), threading.Lock()
    with ProcessPoolExecutor(2, context, simulators.set_limit, ("0.5",)) as pool:
        assert_holds(mj.estimate(mj.blackbox(local, executor=pool), 2, **PLAIN), norm.sf(0.5))
        with pytest.raises(TypeError, match=r"cannot be sent.*lock"):
            mj.estimate(mj.blackbox(lambda x: lock and x[0], executor=pool), 2, **PLAIN)
        assert pool.submit(abs, -1).result() == 1


def test_replaced_pool_keeps_its_settings():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        3, context, simulators.set_limit, ("7",), max_tasks_per_child=1
    ) as pool:
        copy = _processes.like(pool, 1)
    with copy:
        assert copy.submit(os.getenv, "LIMIT").result() == "7"
        assert copy.submit(os.getpid).result() != copy.submit(os.getpid).result()


@pytest.mark.parametrize("executor", [None, process_pool, lambda: ThreadPoolExecutor(2)])
@pytest.mark.slow
def test_timeout_ends_a_call_and_its_processes(raised, executor, tmp_path):
    hangs = functools.partial(simulators.hangs, tmp_path / "pids")
    result = quietly(mj.estimate, mj.blackbox(hangs, timeout=1.5, executor=executor), 2, **PLAIN)
    assert [x for x, _ in result.errors] == [x for x, _ in raised.errors]
    assert "timed out after 1.5 s" in result.message
    pids = [int(pid) for pid in (tmp_path / "pids").read_text().split()]
    assert len(pids) == 2 * len(raised.errors)
    assert not any(map(simulators.is_alive, pids))


def test_ctrl_c_does_not_wait_for_the_calls(tmp_path):
    def interrupt():
        while not (tmp_path / "pids").exists():
            time.sleep(0.05)
        _thread.interrupt_main()

    hangs = functools.partial(simulators.hangs, tmp_path / "pids")
    # A background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            mj.estimate(mj.blackbox(hangs, executor=process_pool), 2, **PLAIN)
    finally:
        signal.signal(signal.SIGINT, before)
    time.sleep(0.5)
    assert not any(simulators.is_alive(int(pid)) for pid in (tmp_path / "pids").read_text().split())


@pytest.mark.parametrize("executor", [None, lambda: ThreadPoolExecutor(3)])
def test_simulator_may_fill_the_same_array_again(executor):
    own = threading.local()

    def cost(x):
        out = vars(own).setdefault("out", np.empty(1))
        out[0] = 1 - x[0]
        return out

    result = mj.estimate(mj.blackbox(cost, executor=executor), 2, **PLAIN)
    assert result.probability == mj.estimate(Plane(1.0), 2, **PLAIN).probability


def test_every_worker_is_kept_busy_with_a_checkpoint(tmp_path):
    """Each cost can end only if the calls overlap as they should."""
    together, others, calls = threading.Barrier(4, timeout=20), threading.Event(), itertools.count()

    def batched(x):
        together.wait()
        return x[:, 0]

    def one_is_slow(x):
        number = next(calls)
        if number == 95:
            others.set()
        assert number or others.wait(20)
        return x[0]

    with ThreadPoolExecutor(4) as pool:
        for cost in (batched, one_is_slow):
            box = mj.blackbox(cost, batched=cost is batched, executor=pool, retries=0)
            assert mj.estimate(box, 2, checkpoint=tmp_path / cost.__name__, **PLAIN).ok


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


@pytest.mark.parametrize(
    "box",
    [
        mj.blackbox(lambda x: np.ma.masked_where(x[:, 1] > 2.2, 2.5 - x[:, 0]), batched=True),
        mj.blackbox(lambda x: [np.ma.masked] if x[1] > 2.2 else [2.5 - x[0]]),
        mj.blackbox(lambda x: np.ma.masked if x[1] > 2.2 else [2.5 - x[0], 1]),
        mj.blackbox(
            lambda xs: [[np.ma.masked] if x[1] > 2.2 else (1, x[0]) for x in xs], batched=True
        ),
    ],
)
def test_masked_costs_are_nan(box, raised):
    assert quietly(mj.estimate, box, 2, **PLAIN).num_nan == raised.num_nan


@pytest.mark.parametrize("method", [OPTIONS["method"], mj.MonteCarlo(200)])
def test_probability_both_ways(method):
    def cost(x):
        return np.where(x[:, 1] > 1.8, np.nan, 1.6 - x[:, 0])

    box, truth = mj.blackbox(cost, batched=True), norm.sf(1.6) * norm.cdf(1.8)
    result = quietly(mj.estimate, box, 2, **OPTIONS | {"method": method})
    probability, error = result.with_nans_safe()
    assert abs(probability - truth) < 3 * error < 0.4 * truth
    assert abs(result.probability - truth - norm.sf(1.8)) < 3 * result.std_error
    assert f"{probability:.4g} +- {error:.2g} with them safe" in result.message


def test_probability_with_nans_safe_is_not_guessed(raised):
    assert raised.with_nans_safe()[1] == np.inf
    assert "Too few other failures" in raised.message


def test_black_box_under_jit_is_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: mj.estimate(mj.blackbox(simulators.plane), 2, **PLAIN))()
