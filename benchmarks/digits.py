"""Does a change keep every digit? python -m benchmarks.digits [COMMIT]

It runs the cases of `digit_cases.py` on this checkout and on COMMIT, by default HEAD, and compares
every array of each result. A change of structure alone must pass. A commit's digits are cached.
"""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax

from mppca_jax.bench.__main__ import CACHE

from .common import ROOT, package_at

CASES = Path(__file__).with_name("digit_cases.py")


def digits(folder):
    settings = {"PYTHONPATH": str(folder), "JAX_COMPILATION_CACHE_DIR": str(CACHE / "compiled")}
    return subprocess.check_output([sys.executable, CASES], env=os.environ | settings, text=True)


def digits_at(commit):
    commit = subprocess.check_output(["git", "rev-parse", commit], cwd=ROOT, text=True).strip()
    name = hashlib.sha256(f"{commit}{jax.__version__}{CASES.read_text()}".encode()).hexdigest()
    if not (path := CACHE / "digits" / name).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with package_at(commit) as folder:
            path.write_text(digits(folder))
    return path.read_text()


if __name__ == "__main__":
    before = json.loads(digits_at(sys.argv[1] if sys.argv[1:] else "HEAD"))
    now = json.loads(digits(ROOT))
    for name, found in now.items():
        verdict = "same" if found == before[name] else f"DIFFERS from {before[name]['summary']}"
        print(f"{name:<28}{found['summary']:<58}{verdict}")
    sys.exit(now != before)
