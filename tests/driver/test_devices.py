import json
import re

import equinox as eqx
import jax
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax.problems import F16GCAS, Branches, Oscillator
from tests.helpers import (
    approx,
    assert_holds,
    equations,
    finish,
    start_python,
    two_processes,
    unequal_branches,
)
from tests.processes import walks


class Pumps(eqx.Module):
    def __call__(self, v):
        return 4 - v["pump"].sum().astype(float) - v["load"]


def report(process):
    return json.loads(finish(process).splitlines()[-1])


def assert_sharded(found, devices):
    alone = mj.estimate(unequal_branches, 76, key=jax.random.key(0), max_evaluations=24_000)
    assert found["devices"] == devices
    assert found["probability"] == approx(alone.probability, rel=2e-3)
    assert found["worst failure"] <= 0
    assert found["local samples"]
    # The devices exchange the costs and weights of a batch, but never gather its 1,248 x 76 inputs.
    of_a_batch = [shape for shape in found["exchanged"] if 1248 in shape]
    assert of_a_batch
    assert not [shape for shape in of_a_batch if 76 in shape]


@pytest.mark.slow
def test_four_devices_agree_with_one():
    assert_sharded(report(start_python("-m", "tests.sharded_run", JAX_NUM_CPU_DEVICES="4")), 4)


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with two_processes("-m", "tests.sharded_run") as processes:
        first, second = map(report, processes)
    assert first["probability"] == second["probability"]
    assert_sharded(first, 2)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (F16GCAS(), mj.CrossEntropy()),
        (Oscillator(100), mj.SequentialIS(kernel="mixture")),
        (Oscillator(100), mj.CrossEntropy(proposal="gmm")),
        (Oscillator(100), mj.CrossEntropy(guarded=False)),
        (Branches(40), mj.SubsetSimulation()),
        (walks.QUEUE, mj.Splitting()),
        (Pumps(), mj.CrossEntropy(gradients=False)),
    ],
    ids=["f16", "sis", "gmm", "plain", "subset", "splitting", "parts"],
)
@pytest.mark.slow
def test_lowers_for_cuda_with_no_tf32_callback_or_race(as_on_a_gpu, key, problem, method):
    options = {"method": method, "max_evaluations": 10**6}
    if isinstance(problem, Pumps):
        options["inputs"] = mj.Inputs({"pump": stats.bernoulli([0.01] * 8), "load": stats.norm()})
    run = jax.jit(lambda key: jax.tree.leaves(mj.estimate(problem, key=key, **options)))
    text = jax.export.export(run, platforms=["cuda"])(key).mlir_module()
    assert not [
        target for target in re.findall(r"custom_call @(\w+)", text) if "callback" in target
    ]
    found = list(equations(run.trace(key).jaxpr.jaxpr))
    assert any(equation.primitive.name == "scan" for equation in found)
    for equation in found:
        assert "callback" not in equation.primitive.name
        if equation.primitive.name == "dot_general":
            assert equation.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2
        if equation.primitive.name == "scatter-add" and not equation.params["unique_indices"]:
            assert equation.outvars[0].aval.dtype.kind != "f"  # its rounding would vary


@pytest.mark.slow
def test_splitting_is_right_on_the_path_of_a_gpu(as_on_a_gpu):
    assert_holds(mj.estimate(walks.QUEUE, **walks.OPTIONS), walks.TRUTH)


def test_keyed_needs_no_cpu_backend(monkeypatch):
    def simulate(key):
        return jax.lax.map(jax.random.normal, jax.random.split(key, 40_000)).sum()

    def refuse(*_, **__):
        raise RuntimeError("A callback needs a CPU backend.")

    for name in ("pure_callback", "debug.callback", "experimental.io_callback"):
        monkeypatch.setattr(f"jax.{name}", refuse)
    assert mj.keyed(simulate).dim == 40_000
