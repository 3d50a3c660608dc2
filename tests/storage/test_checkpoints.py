"""A checkpoint loses no simulation, and serves no other cost."""

import collections
import dataclasses
import errno
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax.evaluation import Finished
from mppca_jax.storage._journal import journal_of
from tests import simulators
from tests.helpers import OPTIONS, PLAIN, Plane, assert_same_answer, finish, quietly, start_python


@pytest.fixture(scope="module")
def whole():
    return mj.estimate(Plane(2.5), 2, **OPTIONS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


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
    if os.environ["KILL"] == "saving" and calls[0] > 200:
        os.kill(os.getpid(), signal.SIGKILL)
    plain_replace(*paths)
os.replace = replace
options = {"max_evaluations": 2400, "method": mj.CrossEntropy(200, gradients=False)}
result = mj.estimate(mj.blackbox(cost), 2, key=jax.random.key(0), checkpoint="run.npz", **options)
mj.save("result.npz", result)
"""


@pytest.mark.slow
def test_killed_run_loses_only_the_call_in_flight(whole, tmp_path):
    for moment in ("130", "saving"):
        process = start_python("-c", KILLED, cwd=tmp_path, KILL=moment)
        process.communicate()
        assert process.returncode == -signal.SIGKILL
        with (tmp_path / "run.npz.calls").open("ab") as journal:
            journal.write(b'\n01234567["cut sh')
    finish(start_python("-c", KILLED, cwd=tmp_path, KILL="never"))
    result = mj.load(tmp_path / "result.npz")
    assert_same_answer(result, whole)
    calls = len((tmp_path / "calls").read_text())
    assert calls == whole.num_evaluations + 1 + result.num_retries <= whole.num_evaluations + 7
    assert {file.name for file in tmp_path.iterdir()} == {"calls", "result.npz", "run.npz"}


def test_within_a_batch_only_the_new_calls_are_written(path):
    seen = []

    def cost(x):
        seen.append((path.stat().st_ino, path.with_name("run.npz.calls").stat().st_size))
        return x[0]

    mj.estimate(mj.blackbox(cost), 1000, checkpoint=path, **PLAIN)
    files, sizes = zip(*seen[:96], strict=True)
    assert len(set(files)) == 1
    assert 0 < min(np.diff(sizes)) <= max(np.diff(sizes)) < 100


def test_second_run_on_one_path_is_refused(path):
    script = f"""
from pathlib import Path
import pytest
from mppca_jax.storage._journal import journal_of
with pytest.raises(ValueError, match="in use"), journal_of(Path({str(path)!r})):
    pass
"""

    def cost(x):
        with pytest.raises(ValueError, match="in use by another run"):
            mj.estimate(Plane(1.0), 2, checkpoint=path, **PLAIN)
        path.with_name("run.npz.calls").read_bytes()  # closing a reader must not end the lock
        finish(start_python("-c", script))
        raise simulators.Interrupted

    with pytest.raises(simulators.Interrupted):
        mj.estimate(mj.blackbox(cost), 2, checkpoint=path, **PLAIN)


def test_checkpoint_from_other_settings_is_refused(whole, path):
    options = OPTIONS | {"checkpoint": path}
    assert_same_answer(mj.estimate(Plane(2.5), 2, **options), whole)
    before = path.read_bytes()
    changes = {"key": jax.random.key(1), "max_evaluations": 4800, "method": mj.CrossEntropy(rank=1)}
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"another {name}"):
            mj.estimate(Plane(2.5), 2, **options | {name: value})
    with pytest.raises(ValueError, match="another model"):
        mj.estimate(Plane(2.6), 2, **options)
    assert path.read_bytes() == before
    assert_same_answer(mj.estimate(Plane(2.5), 2, **options), whole)


@dataclasses.dataclass
class Beam:
    limit: float

    def stress(self, x):
        return self.limit - x[0]

    def buckling(self, x):
        return self.limit - x[1]


@pytest.mark.parametrize("wrap", [mj.blackbox, lambda cost: cost], ids=["black box", "jax"])
def test_another_method_or_attribute_is_refused(wrap, path):
    def run(cost):
        return quietly(mj.estimate, wrap(cost), 2, checkpoint=path, **PLAIN)

    first = run(Beam(2.0).stress)
    for other in (Beam(0.0).buckling, Beam(2.01).stress):
        with pytest.raises(ValueError, match="another model"):
            run(other)
    again = run(Beam(2.0).stress)
    assert (again.probability, again.num_retries) == (first.probability, 3)


def edited(source, **names):
    exec(source, scope := {"jnp": jnp, "np": np, "__name__": "edited", **names})
    return scope["cost"]


@pytest.mark.parametrize(
    ("wrap", "before", "after"),
    [
        (lambda f: f, "3.5 - x[0]", "jnp.where(x[1] > 9, -1, 3.5 - x[0])"),
        (mj.blackbox, "3.5 - x[0]", "-1 if x[1] > 9 else 3.5 - x[0]"),
        (mj.blackbox, "LIMITS[0] - x[0] + RNG.normal()", "LIMITS[1] - x[0] + RNG.normal()"),
    ],
)
def test_an_edit_that_no_stored_sample_shows_is_refused_unless_vouched_for(
    wrap, before, after, path
):
    def run(margin, **options):
        names = {"LIMITS": (1, 1.01), "RNG": np.random.default_rng()}
        cost = wrap(edited(f"def cost(x): return {margin}", **names))
        return quietly(mj.estimate, cost, 2, checkpoint=path, **PLAIN, **options).probability

    first, stored = run(before), path.read_bytes()
    with pytest.raises(ValueError, match=r"cost.* has changed.*assume_same_model=True"):
        run(after)
    assert path.read_bytes() == stored
    assert (
        first == run(f"{before}  # a comment") == run(after, assume_same_model=True) == run(after)
    )


@dataclasses.dataclass(slots=True)
class Rare:
    limit: int = 9


@pytest.mark.parametrize("kind", ["attribute", "class", "set", "file", "helper"])
def test_a_value_that_changes_only_a_rare_mode_is_refused(kind, path, tmp_path):
    (data := tmp_path / "limit.txt").write_text("9")
    rare, steel, limits = Rare(), type("Steel", (), {"limit": 9}), {9, "nine"}
    helpers = [lambda: 9]

    def cost(x):
        bounds = rare.limit, steel.limit, 7 + len(limits), int(data.read_text()), helpers[0]()
        return -1 if x[1] > min(bounds) else x[0]

    mj.estimate(mj.blackbox(cost), 2, checkpoint=path, **PLAIN)
    {
        "attribute": lambda: setattr(rare, "limit", 8),
        "class": lambda: setattr(steel, "limit", 8),
        "set": lambda: limits.remove("nine"),
        "file": lambda: data.write_text("8"),
        "helper": lambda: helpers.insert(0, lambda: 8),
    }[kind]()
    with pytest.raises(ValueError, match="has changed"):
        mj.estimate(mj.blackbox(cost), 2, checkpoint=path, **PLAIN)


def test_a_change_that_only_stored_samples_show_is_refused(path, monkeypatch):
    box = mj.blackbox(lambda x: float(os.environ.get("LIMIT", 0)) - x[0])
    mj.estimate(box, 2, checkpoint=path, **PLAIN)
    monkeypatch.setenv("LIMIT", "0.5")
    with pytest.raises(ValueError, match="stored samples now give other costs"):
        mj.estimate(box, 2, checkpoint=path, **PLAIN)


def test_a_full_disk_is_named_with_the_file(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*run\.npz"):
        mj.estimate(Plane(1.0), 2, checkpoint=path, **PLAIN)


def test_noisy_cost_resumes(path):
    rng = np.random.default_rng(0)
    box = mj.blackbox(lambda x: x[0] + rng.standard_normal())
    first, second = (mj.estimate(box, 2, checkpoint=path, **PLAIN) for _ in range(2))
    assert first.probability == second.probability


def classes(rare):
    return stats.rv_discrete(values=([0, 1], [1 - rare, rare]))


@pytest.mark.parametrize(
    "change",
    [
        {"day": 2460000.14},
        {"a": stats.norm(1e9 + 0.1, 1)},
        {"kind": classes(2e-9)},
        {"own": jnp.cos},
    ],
)
def test_other_inputs_are_refused(change, path):
    def run(**changes):
        marginals = {
            "day": 2460000.13,
            "a": stats.norm(1e9, 1),
            "kind": classes(1e-9),
            "own": jnp.sin,
        }
        box = mj.blackbox(lambda x: x["own"])
        return mj.estimate(box, mj.Inputs(marginals | changes), checkpoint=path, **PLAIN)

    assert run().probability == run().probability
    with pytest.raises(ValueError, match=r"cost or inputs|among the inputs"):
        run(**change)


class Licensed:
    """Works for `left` more samples. That is the state of a server, and no part of the model."""

    def __reduce__(self):
        return Licensed, ()

    def __init__(self, left, fault="raises"):
        self.left, self.fault, self.worked = left, fault, []

    def __call__(self, x):
        if self.left <= len(self.worked):
            if self.fault == "raises":
                raise ConnectionError("no licence")
            return np.nan * x[..., 0]
        self.worked.extend(np.atleast_2d(x))
        return 2.5 - x[..., 0]


@pytest.mark.parametrize(
    ("calls", "fault", "options"),
    [
        (300, "raises", {}),
        (398, "raises", {}),
        (400, "raises", {"retries": 0}),
        (300, "gives NaN", {}),
        (300, "raises", {"batched": True, "chunk_size": 50}),
        (300, "raises", {"executor": lambda: ThreadPoolExecutor(4)}),
    ],
)
def test_simulator_that_goes_down_stops_the_run(calls, fault, options, whole, path):
    server = Licensed(calls, fault)
    box = mj.blackbox(server, **options)
    for _ in range(2):
        with pytest.raises(mj.SimulatorDownError, match=r"no licence|NaN"):
            mj.estimate(box, 2, checkpoint=path, **OPTIONS)
    server.left = np.inf
    result = mj.estimate(box, 2, checkpoint=path, **OPTIONS)
    assert_same_answer(result, whole)
    assert (result.num_nan, result.errors) == (0, ())
    assert 0 < len(server.worked) - whole.num_evaluations <= 3


def test_stopped_run_without_a_checkpoint_can_be_kept(whole, path):
    box = mj.blackbox(server := Licensed(300))
    with pytest.raises(mj.SimulatorDownError) as stop:
        mj.estimate(box, 2, **OPTIONS)
    mj.save(path, stop.value.run)
    server.left = np.inf
    assert_same_answer(mj.estimate(box, 2, checkpoint=path, **OPTIONS), whole)
    assert len(server.worked) <= whole.num_evaluations + 3


Pair = collections.namedtuple("Pair", "load strength")


def test_named_tuples_survive_a_resume(path):
    inputs, calls = mj.Inputs.from_transform(lambda u: Pair(*u), 2), []

    def cost(pair):
        calls.append(pair)
        if len(calls) == 150:
            raise simulators.Interrupted
        return 1 / int(pair.load < 1) * pair.strength

    with pytest.raises(simulators.Interrupted):
        mj.estimate(mj.blackbox(cost), inputs, checkpoint=path, **PLAIN)
    result = quietly(mj.estimate, mj.blackbox(cost), inputs, checkpoint=path, **PLAIN)
    assert 15 < len(result.errors) < 50
    assert all(pair.load >= 1 and "ZeroDivision" in error for pair, error in result.errors)
    assert isinstance(result.sample_failures(jax.random.key(0), 2), Pair)


def test_a_field_resumes_whichever_eigenvectors_are_chosen(path, monkeypatch):
    def run(length):
        grid = np.indices((3, 3)).reshape(2, -1).T
        inputs = mj.Inputs({"soil": mj.inputs.field(grid, lambda d: np.exp(-d / length))})
        return mj.estimate(mj.blackbox(lambda x: x["soil"][0]), inputs, checkpoint=path, **PLAIN)

    def turned(matrix, plain=np.linalg.eigh):
        values, vectors = plain(matrix)
        first = np.argmin(np.diff(values))  # a square has pairs of equal ones
        vectors[:, first : first + 2] @= np.array([[0.6, -0.8], [0.8, 0.6]])
        return values, vectors

    first = run(2)
    monkeypatch.setattr(np.linalg, "eigh", turned)
    assert run(2).probability == first.probability
    with pytest.raises(ValueError, match="cost or inputs"):
        run(2.001)


def test_the_journal_is_synced_while_the_next_call_runs(path, monkeypatch):
    synced = threading.Event()
    with journal_of(path) as journal:
        monkeypatch.setattr("os.fsync", lambda _: synced.set())
        journal.append("batch", Finished(np.arange(1), np.ones((1, 1)), None), 0)
        assert synced.wait(10)
