"""What the benchmarks share: where results go, and other versions of the package."""

import contextlib
import fcntl
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

from mppca_jax._files import atomic_write
from mppca_jax.bench import _experiment

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
# An earlier commit that is timed beside the checkout, so that a change of speed shows.
BASELINE = os.environ.get("MPPCA_JAX_BASELINE", "9f845d6")


def environment():
    return _experiment.environment(jax.devices()[:1])


def main(file_name, measurements):
    """Run the measurements named on the command line, or all, and save each as it ends."""
    for name in sys.argv[1:] or measurements:
        figures = _experiment.rounded(measurements[name]() | {"environment": environment()})
        save(file_name, name, _saved(file_name).get(name, {}) | {jax.__version__: figures})
        print(
            name, {key: value for key, value in figures.items() if key != "environment"}, flush=True
        )


@contextlib.contextmanager
def package_at(commit):
    """A folder with the package as it was at a commit of this checkout's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "mppca_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


@contextlib.contextmanager
def edited_checkout(file, right, wrong):
    """A folder with a copy of the checkout, where one text of the package is replaced."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("mppca_jax", "tests", "benchmarks", "examples"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "mppca_jax", file)
        if path.read_text().count(right) != 1:
            raise ValueError(f"{file} does not hold {right!r} exactly once.")
        path.write_text(path.read_text().replace(right, wrong))
        yield Path(folder)


def save(file_name, name, figures):
    """Put these figures into a file of results, which other processes may be adding to."""
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        saved = _saved(file_name) | {name: _experiment.rounded(figures)}
        with atomic_write(RESULTS / file_name) as file:
            file.write(json.dumps(saved, indent=1, sort_keys=True).encode() + b"\n")


def _saved(file_name):
    path = RESULTS / file_name
    return json.loads(path.read_text()) if path.exists() else {}
