"""What a new process imports, and the steps that it finds on disk."""

import os
import shutil

import jax
import jax.numpy as jnp
import pytest

import mppca_jax as mj
from mppca_jax.compilation import _disk, _programs
from tests.helpers import Plane, assert_same_tree, finish, start_python


def test_import_leaves_out_what_an_estimate_may_not_need():
    loaded = finish(start_python("-c", "import sys, mppca_jax; print(*sys.modules)")).split()
    slow = {"scipy.special", "scipy.stats", "scipy.linalg", "optax", "loky", "llvmlite", "sklearn"}
    assert "mppca_jax.driver" in loaded and not slow & set(loaded)
    assert all(getattr(mj, name) for name in dir(mj))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(_disk.SWITCH, str(tmp_path / "steps"))
    monkeypatch.setattr(
        _programs, "_programs", _programs._programs.__wrapped__
    )  # nothing stays in memory
    setting = "jax_persistent_cache_min_compile_time_secs"  # nor gets into JAX's own cache
    before = jax.config.values[setting]
    jax.config.update(setting, 1e9)
    yield tmp_path / "steps"
    jax.config.update(setting, before)


@pytest.fixture
def run(folder, caplog):
    """The result of a small run, and how many steps it had to compile."""

    def run(method=None):
        caplog.clear()
        with jax.log_compiles():
            method = method or mj.MonteCarlo()
            result = mj.estimate(
                Plane(0.5), 2, key=jax.random.key(0), method=method, max_evaluations=808
            )
        return result, sum(r.getMessage().startswith("Compiling jit(take)") for r in caplog.records)

    return run


def test_steps_come_from_disk_and_change_no_setting(run):
    settings, (first, compiled) = dict(jax.config.values), run()
    again, compiled_again = run()
    assert (compiled, compiled_again) == (1, 0)
    assert_same_tree(again, first)
    assert jax.config.values == settings
    with jax.enable_x64(True):
        wide, compiled = run()
    assert compiled == 1 and wide.probability.dtype == jnp.float64


def test_damage_costs_only_time(run, folder):
    first, _ = run()
    files = sorted(folder.iterdir())
    contents = [path.read_bytes() for path in files]
    files[0].write_bytes(contents[0][:-9])
    files[1].write_bytes(contents[2])  # whole, but another step
    files[2].write_bytes(b"")
    _disk.write(files[3], b"sealed, but no program")
    files[4].unlink()
    files[4].mkdir()
    assert_same_tree(run()[0], first)
    assert all(len(_disk.read(path)) > 1000 for path in files[:4])
    shutil.rmtree(folder)
    folder.write_text("a file where the folder should be")
    assert_same_tree(run()[0], first)


def test_users_code_and_the_switch_keep_nothing(run, folder, monkeypatch):
    class Own(mj.MonteCarlo):
        pass

    assert run(Own())[0].ok and not folder.exists()
    for word in ("0", "OFF", "false"):
        monkeypatch.setenv(_disk.SWITCH, word)
        assert _disk.path_of("a step") is None


def test_another_installation_and_a_file_that_others_can_write_are_not_read(folder, monkeypatch):
    _disk.write(path := _disk.path_of("a step"), b"code")
    assert _disk.read(path) == b"code"
    path.chmod(0o666)
    assert _disk.read(path) is None
    monkeypatch.setattr(_disk, "_installation", lambda: "another")
    assert _disk.path_of("a step") != path


def test_the_least_recently_used_steps_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(_disk, "MOST_BYTES", 3500)
    paths = [_disk.path_of(str(index)) for index in range(4)]
    for age, path in enumerate(paths[:3]):
        _disk.write(path, os.urandom(1000))
        os.utime(path, (age, age))
    (notes := folder / "notes.step").write_bytes(bytes(9000))
    _disk.read(paths[0])
    _disk.write(paths[3], os.urandom(1000))
    assert set(folder.iterdir()) == {paths[0], paths[2], paths[3], notes}


@pytest.mark.slow
def test_a_later_process_factorises_with_stored_steps(tmp_path):
    """Folder b gets no step, since JAX's own cache has it by then, and hands it on damaged."""
    code = """if True:
        import jax, numpy as np
        from mppca_jax.compilation import Function, programs_for
        def factor(matrix):
            print("traced")
            return abs(jax.numpy.linalg.qr(matrix)[1])
        print(programs_for(())(Function(factor), 3 * np.eye(2, dtype="f4")).tolist()[0][0])
    """

    def run(folder):
        settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        settings[_disk.SWITCH] = str(tmp_path / folder)
        return finish(start_python("-c", code, **settings)).split()

    assert [run(folder) for folder in "abba"] == [["traced", "3.0"]] * 3 + [["3.0"]]
