"""A run that waits for its costs."""

import numpy as np
import pytest

import mppca_jax as mj
from tests.helpers import OPTIONS, assert_same_answer, finish, start_python


@pytest.mark.slow
def test_ask_and_tell_across_processes(fused, tmp_path):
    run, path = mj.Run(2, **OPTIONS), tmp_path / "run.npz"
    run.tell(first := 2.5 - run.ask()[:, 0])
    np.save(tmp_path / "costs.npy", second := 2.5 - run.ask()[:, 0])
    mj.save(path, run)
    script = """
import numpy as np, mppca_jax as mj
run = mj.load("run.npz")
run.tell(np.load("costs.npy"))
mj.save("run.npz", run)
"""
    finish(start_python("-c", script, cwd=tmp_path))
    run = mj.load(path)
    assert run.num_evaluations == len(first) + len(second)
    while not run.done:
        run.tell(2.5 - run.ask()[:, 0])
    assert_same_answer(run.result(), fused)


def test_refused_costs_leave_the_run_intact(fused):
    run = mj.Run(2, **OPTIONS)
    costs = 2.5 - run.ask()[:, 0]
    with pytest.raises(ValueError, match=f"{len(costs)} samples"):
        run.tell(costs[1:])
    run.tell(costs)
    with pytest.raises(ValueError, match="told already"):
        run.tell(costs)
    while len(batch := run.ask()) != len(costs):
        run.tell(costs := 2.5 - batch[:, 0])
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
