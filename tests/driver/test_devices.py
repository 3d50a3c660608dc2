import json
import re

import jax
import pytest

import mppca_jax as mj
from mppca_jax.problems import F16GCAS, Branches, Oscillator
from tests.helpers import approx, equations, finish, start_python, two_processes, unequal_branches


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
    ],
    ids=["f16", "sis", "gmm", "plain", "subset"],
)
@pytest.mark.slow
def test_lowers_for_cuda_with_full_precision_and_no_callback(monkeypatch, key, problem, method):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    run = jax.jit(
        lambda key: jax.tree.leaves(mj.estimate(problem, problem.dim, key=key, method=method))
    )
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
