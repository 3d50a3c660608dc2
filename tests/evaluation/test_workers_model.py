"""A worker runs the model that the caller has, or the run is refused."""

import importlib
import multiprocessing
import sys
import threading
from concurrent.futures import ProcessPoolExecutor

import distributed
import numpy as np
import pytest

import mppca_jax as mj
from tests.helpers import PLAIN, Plane, quietly

MODEL = """
import dataclasses, os, tempfile, threading
import numpy as np

@dataclasses.dataclass(slots=True)
class Settings:
    shift: float = 0.0

class Steel:
    grade = 0

LIMIT, SETTINGS, MODE, TABLE, REDUCE = 2, Settings(), "mild", np.zeros(9000), np.min
SCRATCH, LOCK, SOLVER, CACHE = tempfile.gettempdir() + f"/{os.getpid()}", threading.Lock(), None, {}

def cost(x):
    assert SCRATCH.endswith(str(os.getpid()))
    with LOCK:
        extra = SETTINGS.shift + Steel.grade + (MODE == "severe") + TABLE[-1] + REDUCE([0, 1])
        return LIMIT - extra - x[0]

def start(limit):
    global SOLVER
    SOLVER, CACHE["limit"] = (lambda x: CACHE["limit"] - x[0]), limit

def solved(x):
    return SOLVER(x)
"""
EDITS = [
    lambda model: setattr(model, "LIMIT", 1),
    lambda model: setattr(model.SETTINGS, "shift", 0.25),
    lambda model: setattr(model.Steel, "grade", -1),
    lambda model: setattr(model, "MODE", "severe"),
    lambda model: model.TABLE.fill(-0.5),
    lambda model: setattr(model, "REDUCE", np.max),
    lambda model: setattr(model, "LIMIT", 2),
]


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "own_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_model")
    del sys.modules["own_model"]


def spawned(*initializer):
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), *initializer)


def assert_runs_as_here(function, **options):
    here, there = (
        quietly(mj.estimate, mj.blackbox(function, **own), 2, **PLAIN) for own in ({}, options)
    )
    assert 0 < there.probability == here.probability


def test_one_pool_follows_every_edit(model):
    with spawned() as pool:
        for edit in EDITS:
            edit(model)
            assert_runs_as_here(model.cost, executor=pool)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_and_a_timeout_follow_every_edit(model):
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        for edit in EDITS[:-1]:
            edit(model)
            assert_runs_as_here(model.cost, executor=client.get_executor())
    assert_runs_as_here(model.cost, timeout=60)


def test_a_file_that_was_edited_after_its_import_does_not_reach_the_workers(model, tmp_path):
    (tmp_path / "own_model.py").write_text(MODEL.replace("LIMIT - extra", "LIMIT - extra - 1.25"))
    with spawned() as pool:
        assert_runs_as_here(model.cost, executor=pool)


def test_what_an_initializer_sets_is_kept(model):
    with spawned(model.start, (1.0,)) as pool:
        result = mj.estimate(mj.blackbox(model.solved, executor=pool), 2, **PLAIN)
    assert result.probability == mj.estimate(Plane(1.0), 2, **PLAIN).probability


def test_a_value_that_cannot_be_sent_is_refused(model):
    model.SETTINGS = type("Locked", (), {"shift": 1.0})()
    model.SETTINGS.lock = threading.Lock()
    with (
        spawned() as pool,
        pytest.raises(ImportError, match=r"another value of own_model.SETTINGS"),
    ):
        mj.estimate(mj.blackbox(model.cost, executor=pool), 2, **PLAIN)
