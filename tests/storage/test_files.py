import io
import json
import os
import shutil
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import mppca_jax as mj
from mppca_jax._files import atomic_write
from tests import simulators
from tests.helpers import DATA, approx, assert_holds, assert_same_tree, quietly

PLAIN = {"key": jax.random.key(0), "max_evaluations": 192, "method": mj.MonteCarlo(num_samples=96)}
INPUTS = mj.Inputs(
    {"load": stats.gumbel_r(), "count": stats.poisson(2), "limit": 0.5}, [[1, 0.3], [0.3, 1]]
)


def margin(x):
    return x["limit"] - x["load"]


def test_everything_round_trips(key, tmp_path):
    x = jax.random.normal(key, (50, 3))
    stored = [
        mj.MPPCA.fit(x, key=key, num_components=2, rank=1),
        mj.GMM.fit(x, key=key, num_components=2),
        mj.estimate(margin, INPUTS, **PLAIN),
        quietly(mj.estimate, mj.blackbox(lambda x: 1 / int(x["count"])), INPUTS, **PLAIN),
    ]
    assert stored[-1].errors
    for obj in stored:
        mj.save(tmp_path / "any name", obj)
        assert_same_tree(mj.load(tmp_path / "any name"), obj)
    assert [path.name for path in tmp_path.iterdir()] == ["any name"]


def test_float64_file_opens_whole_without_x64(key, tmp_path):
    with jax.enable_x64():
        model = mj.GMM(jnp.ones(1), jnp.full((1, 1), 1 + 1e-12), jnp.ones((1, 1, 1)))
        mj.save(tmp_path / "model", model)
    assert mj.load(tmp_path / "model").means[0, 0] == 1 + 1e-12


def test_run_with_a_function_needs_its_inputs_again(tmp_path):
    inputs = mj.Inputs({"a": jnp.exp})
    run = mj.Run(inputs, **PLAIN)
    mj.save(tmp_path / "run", run)
    with pytest.raises(ValueError, match=r"inputs=\.\.\."):
        mj.load(tmp_path / "run")
    np.testing.assert_array_equal(
        mj.load(tmp_path / "run", inputs=inputs).ask()["a"], run.ask()["a"]
    )


def test_version_2_result(key):
    result = mj.load(DATA / "v2_result.npz")
    assert result.probability == approx(0.00135865, rel=1e-5)
    failures = result.sample_failures(key, 10)
    assert np.all(failures["strength"] <= failures["load"])
    assert len(mj.analysis.failure_modes(result)) == 1


def test_version_1_result_and_proposal():
    result = mj.load(DATA / "v1_result.npz")
    assert result.ok
    assert result.probability == approx(stats.gumbel_r.sf(5), rel=0.15)
    assert np.all(result.sample_failures(jax.random.key(0), 20)["load"] >= 5)
    assert_same_tree(mj.load(DATA / "v1_proposal.npz"), result.proposal)


@pytest.mark.parametrize(
    "method", ["CrossEntropy", "SequentialIS", "SubsetSimulation", "MonteCarlo"]
)
@pytest.mark.slow
def test_version_1_runs_finish(method):
    """Each was saved while waiting for its third batch of the cost 2 - u[0]."""
    run = mj.load(DATA / f"v1_run_{method}.npz")
    assert run.num_evaluations > 0
    while not run.done:
        run.tell(2 - run.ask()[:, 0])
    result = quietly(run.result)
    assert abs(result.probability - stats.norm.sf(2)) < 3.5 * result.std_error < 0.03


@pytest.mark.parametrize(
    ("name", "probability"),
    [
        ("v4_run_CrossEntropy", None),
        ("v4_run_SequentialIS", 0.022533),
        ("v4_run_SubsetSimulation", 0.020780),
        ("v4_run_MonteCarlo", 0.02425),
        ("v4_run_Surrogate", None),
        ("v5_run_CrossEntropy", None),
        ("v5_run_SequentialIS", None),
    ],
)
@pytest.mark.slow
def test_later_runs_finish(name, probability):
    """Each was saved on its way, with the cost 2 - u[0]. Some must give the digits of that day."""
    run = mj.load(DATA / f"{name}.npz")
    assert run.num_evaluations > 0
    while not run.done:
        run.tell(2 - run.ask()[:, 0])
    assert_holds(result := run.result(), stats.norm.sf(2))
    assert probability is None or result.probability == approx(probability, rel=1e-3)


CHECKPOINTS = {
    "v1_checkpoint_default_330": None,  # on the way down
    "v1_checkpoint_default_530": None,  # within a search
    "v1_checkpoint_default_1500": None,  # within the final samples
    "v1_checkpoint_default_2400": None,  # done
    "v1_checkpoint_gmm_330": mj.CrossEntropy(proposal="gmm", num_components=2),
    "v1_checkpoint_SubsetSimulation_900": mj.SubsetSimulation(),
    "v2_checkpoint_default_1500": None,
}


def resumed(path, method=None, limit=None):
    simulators.calls.update(seen=[], limit=limit)
    box, options = mj.blackbox(simulators.logged, chunk_size=10), {"max_evaluations": 2400}
    return mj.estimate(box, 2, key=jax.random.key(0), method=method, checkpoint=path, **options)


@pytest.mark.parametrize("name", CHECKPOINTS)
@pytest.mark.slow
def test_stored_checkpoints_resume_with_no_simulation_repeated(name, tmp_path):
    """Each name ends with the calls that were made before the run was interrupted."""
    path, before = shutil.copy(DATA / f"{name}.npz", tmp_path), int(name.split("_")[-1])
    result = quietly(resumed, path, CHECKPOINTS[name])
    if "Subset" in name:  # so few evaluations leave it too wide an error bar to be ok
        assert abs(result.probability - (1 - stats.norm.cdf(3) ** 2)) < 3 * result.std_error
        assert result.cov < 0.5
    elif "gmm" not in name:  # with no search, it keeps only one of the two modes
        assert_holds(result, 1 - stats.norm.cdf(3) ** 2)
    unsaved = 4 * ("Subset" in name)
    checks = result.num_retries
    assert checks <= 3 * name.startswith("v2")
    assert (
        before - unsaved + len(simulators.calls["seen"]) - checks == result.num_evaluations > 2200
    )
    assert quietly(resumed, path, CHECKPOINTS[name]).probability == result.probability
    assert len(simulators.calls["seen"]) <= 3


def test_finished_version_1_checkpoint_keeps_its_answer():
    assert mj.load(DATA / "v1_checkpoint_default_2400.npz").result().probability == approx(
        0.002698, rel=1e-3
    )


@pytest.mark.parametrize("calls", [200, 400, 1500])
@pytest.mark.slow
def test_run_goes_on_when_the_layout_of_its_state_has_changed(calls, tmp_path):
    path = tmp_path / "run.npz"
    with pytest.raises(simulators.Interrupted):
        resumed(path, mj.CrossEntropy(), limit=calls)
    first = set(simulators.calls["seen"])
    with np.load(path) as archive:
        arrays = dict(archive)
    manifest = arrays["manifest"].tobytes().replace(b".rounds_at_zero", b".renamed")
    assert b".renamed" in manifest
    np.savez(path, **arrays | {"manifest": np.frombuffer(manifest, np.uint8)})
    result = resumed(path, mj.CrossEntropy())
    assert_holds(result, 1 - stats.norm.cdf(3) ** 2)
    assert result.cov < 0.09
    assert len(first & set(simulators.calls["seen"])) <= 3  # to check the cost


@given(fraction=st.floats(0, 0.999))
def test_truncated_file(tmp_path, fraction):
    data = (DATA / "v1_result.npz").read_bytes()
    (tmp_path / "cut").write_bytes(data[: int(fraction * len(data))])
    with pytest.raises(ValueError, match=r"truncated|empty"):
        mj.load(tmp_path / "cut")


def test_damaged_foreign_and_newer_files(tmp_path):
    path, data = tmp_path / "file.npz", bytearray((DATA / "v1_result.npz").read_bytes())
    data[1000] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        mj.load(path)
    for write in (lambda: path.write_text("a,b\n"), lambda: np.savez(path, x=[1])):
        write()
        with pytest.raises(ValueError, match="not a file written by"):
            mj.load(path)
    np.savez(
        path,
        manifest=np.frombuffer(
            json.dumps({"format": "mppca_jax", "version": 99}).encode(), np.uint8
        ),
    )
    with pytest.raises(ValueError, match=r"version 99, newer.*Upgrade"):
        mj.load(path)


def test_failed_save_keeps_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(TypeError, match="stores a Result"):
        mj.save(tmp_path / "file", {"a": 1})
    assert (tmp_path / "file").read_text() == "old"


def test_version_1_checkpoint_with_marginals_resumes_with_the_same_ones_only(tmp_path):
    def run(scale):
        classes = stats.rv_discrete(values=([0, 1, 2], [0.6, 1e-4, 0.3999]))
        marginals = {
            "load": stats.gumbel_r(0, scale),
            "kind": classes,
            "own": jnp.exp,
            "limit": 0.1,
        }
        inputs = mj.Inputs(marginals, {("load", "own"): 0.3})
        return mj.estimate(mj.blackbox(simulators.loaded), inputs, checkpoint=path, **PLAIN)

    path = shutil.copy(DATA / "v1_checkpoint_marginals_96.npz", tmp_path)
    with pytest.raises(ValueError, match="cost or inputs"):
        run(1.01)
    simulators.calls.update(seen=[], limit=None)
    assert_holds(run(1), stats.gumbel_r.sf(0.1))
    assert len(simulators.calls["seen"]) == 192 - 96


@given(where=st.floats(0, 1, exclude_max=True), byte=st.integers(0, 255), in_index=st.booleans())
@settings(max_examples=150)
def test_any_damaged_byte_is_harmless_or_gives_the_one_error(tmp_path, where, byte, in_index):
    data = bytearray((DATA / "v1_proposal.npz").read_bytes())
    data[-1 - int(where * (350 if in_index else len(data)))] = byte
    (tmp_path / "file").write_bytes(data)
    try:
        loaded = mj.load(tmp_path / "file")
    except ValueError as error:
        assert "damaged" in str(error) or "not a file written by" in str(error)
    else:
        assert_same_tree(loaded, mj.load(DATA / "v1_proposal.npz"))


def manifest_of(content):
    text = json.dumps({"format": "mppca_jax", "version": 2, "content": content})
    return np.frombuffer(text.encode(), np.uint8)


@pytest.mark.parametrize(
    "content",
    [None, {"list": 3}, {"dict": [["job", 1]]}, {"array": "0"}, {"array": "0", "rows": 10**13}],
)
def test_manifest_that_makes_no_sense(content, tmp_path):
    np.savez(tmp_path / "file.npz", manifest=manifest_of(content), **{"0": np.zeros((1, 9))})
    with pytest.raises(ValueError, match="damaged"):
        mj.load(tmp_path / "file.npz")


def test_huge_declared_shape_is_refused(tmp_path):
    np.savez(tmp_path / "file.npz", manifest=manifest_of({"array": "0"}))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "file.npz", "a") as archive:
        archive.writestr("0.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"damaged.*declares the shape"):
        mj.load(tmp_path / "file.npz")


def test_save_keeps_the_mode_and_the_link_and_syncs_the_folder(tmp_path, monkeypatch):
    real, link, synced = tmp_path / "real", tmp_path / "link", []
    real.touch(0o600)
    link.symlink_to(real)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    mj.save(link, proposal := mj.load(DATA / "v1_proposal.npz"))
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert synced == [real.stat().st_ino, tmp_path.stat().st_ino]
    assert_same_tree(mj.load(real), proposal)


def test_two_writers_of_one_path_do_not_share_a_partial_file(tmp_path):
    with atomic_write(tmp_path / "file") as first:
        first.write(b"first")
        with atomic_write(tmp_path / "file") as second:
            second.write(b"the second")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"first"]


def test_version_7_result_keeps_when_and_how_badly_it_failed():
    """Of the margins 1.5 - u[0] and 1 - u[1], by plain Monte Carlo."""
    result = mj.load(DATA / "v7_result.npz")
    failed = np.isfinite(result.failures.log_weights)
    margins = np.array([1.5, 1]) - np.asarray(result.failures.x)[failed]
    np.testing.assert_allclose(result.failures.least[failed], margins.min(axis=1), atol=1e-6)
    np.testing.assert_array_equal(result.failures.first_failed[failed], margins[:, 0] > 0)


@pytest.mark.slow
def test_version_8_run_knows_which_input_is_measured():
    """Of the strengths 3 to 32, against a standard normal load."""
    run = mj.load(DATA / "v8_run.npz")
    while not run.done:
        batch = run.ask()
        run.tell(batch["strength"] - batch["load"])
    result = quietly(run.result)
    assert result.status == mj.Status.BEYOND_THE_DATA
    assert abs(result.probability - stats.norm.sf(range(3, 33)).mean()) < 4 * result.std_error


@pytest.mark.slow
def test_version_9_run_goes_on_among_its_cut_sets():
    """Any three of eight parts, each broken with a chance of 0.01."""
    run = mj.load(DATA / "v9_run.npz")
    while not run.done:
        run.tell(np.where(run.ask()["part"].sum(axis=1) >= 3, -1.0, 1.0))
    assert_holds(result := run.result(), stats.binom.sf(2, 8, 0.01))
    assert len(mj.analysis.failure_modes(result)[0].cut_set) == 3


def test_an_older_run_does_not_guess_when_it_failed():
    run = mj.load(DATA / "v4_run_MonteCarlo.npz")
    while not run.done:
        run.tell(2 - run.ask()[:, 0])
    failures = (result := run.result()).failures
    assert -1 in failures.first_failed[np.isfinite(failures.log_weights)]
    depth = mj.analysis.shortfall(result)  # from its history
    assert abs(depth.mean - (stats.norm.pdf(2) / stats.norm.sf(2) - 2)) < 3 * depth.std_error


def test_version_10_run_goes_on_with_its_gradients():
    """It waits for a gradient of the margin 4 - sum(x) / 5, in 25 inputs."""
    run = mj.load(DATA / "v10_run.npz")
    assert run.wants_gradients
    while not run.done:
        x = run.ask()
        run.tell(4 - x.sum(axis=1) / 5, np.full_like(x, -0.2) if run.wants_gradients else None)
    assert_holds(result := run.result(), stats.norm.sf(4))
    assert result.num_gradients > 0 and result.num_coarse_evaluations == 0
