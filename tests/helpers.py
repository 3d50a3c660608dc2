import contextlib
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import mppca_jax as mj

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"


class Plane(eqx.Module):
    """Fails with probability Phi(-distance). One compiled program serves every distance."""

    distance: float

    def __call__(self, u):
        return self.distance - u[0]


class Counted(eqx.Module):
    distance: jax.Array
    counts: list = eqx.field(static=True)

    def __hash__(self):
        return id(self.counts)

    def batch(self, x):
        jax.debug.callback(lambda: self.counts.append(len(x)))
        return self.distance - x[:, 0]

    def __call__(self, x):
        raise AssertionError("estimate must take the batch path")


def approx(expected, **tolerances):
    """`pytest.approx` for JAX scalars too, and with no hidden absolute tolerance of 1e-12."""
    expected = float(expected) if isinstance(expected, jax.Array) else expected
    return pytest.approx(expected, **{"abs": 0} | tolerances if "rel" in tolerances else tolerances)


@contextlib.contextmanager
def optimized():
    """Compile as users do."""
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", True)


@contextlib.contextmanager
def compiled_names():
    """Of the programs that are lowered meanwhile."""
    names = []

    def note(event, *_, fun_name="", **__):
        names.extend([fun_name] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
        return function(*args, **kwargs)


def assert_holds(result, truth, level=0.999):
    """The run is ok, and a wide interval holds the truth."""
    low, high = result.confidence_interval(level)
    assert result.ok, result.message
    assert low <= truth <= high, f"{truth} is outside [{low}, {high}]"


def assert_same_tree(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_array_equal(a, b)


def all_finite(tree):
    return all(jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree))


def equations(jaxpr):
    """Every equation of a jaxpr, nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def start_python(*arguments, cwd=ROOT, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@contextlib.contextmanager
def two_processes(*arguments, **options):
    """Each also gets a free local address, and its index."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    processes = [
        start_python(*arguments, address, index, no_proxy="127.0.0.1", **options)
        for index in range(2)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()


def finish(process):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return output


OPTIONS = {
    "key": jax.random.key(0),
    "max_evaluations": 2400,
    "method": mj.CrossEntropy(200, gradients=False),
}


PLAIN = {"key": jax.random.key(0), "max_evaluations": 192, "method": mj.MonteCarlo(num_samples=96)}


def assert_same_answer(result, expected):
    assert result.num_evaluations == expected.num_evaluations
    assert result.status == expected.status
    assert result.probability == approx(expected.probability, rel=1e-3)


def unequal_branches(u):
    """Off centre, so that no two modes tie. Rounding would decide their order."""
    return mj.problems.Branches(len(u))(u + jnp.linspace(0.002, 0.02, len(u))).min()
