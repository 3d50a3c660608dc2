"""The limit on compiled programs in memory."""

import sys

import pytest

import mppca_jax as mj
from mppca_jax.compilation import _memory
from tests.helpers import PLAIN, Plane


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the maps")
def test_compiled_steps_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    def maps():
        return len(_memory._MAPS.read_bytes().splitlines())

    mj.estimate(Plane(0.5), 7, **PLAIN)
    before = maps()
    monkeypatch.setattr(_memory, "_MOST_USED", 0)
    _memory.make_room("a run of another size")
    assert maps() < before - 100
