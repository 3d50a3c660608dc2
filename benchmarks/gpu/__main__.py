"""Check and time the library on a GPU: make gpu, or python -m benchmarks.gpu [ROW...]

Rows compile and are checked side by side, each in its own process. The timed ones then run one at a
time. Each is saved as it ends, and the command fails if any row did. A missed goal is no failure.
"""

import argparse
import contextlib
import fnmatch
import importlib.metadata
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import rows

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "benchmarks" / "results" / "gpu.json"
REHEARSALS = ROOT / "bench-results" / "gpu_on_cpu.json"
MINUTES = {"gpu": 7.5, "cpu": 60}
# The share of the time that compiling and the checks must leave for the timed rows.
MEASURING = 0.35
# A job is two processes, of which one waits for its turn. Each also holds some of the GPU's memory.
MOST_JOBS, BYTES_PER_JOB = 16, 5e9


class Worker:
    """The process of one row."""

    def __init__(self, name, device, profile, backend=None):
        self.name, row = name, name.removesuffix(rows.ON_CPU)
        which_size = 2 if device == "cpu" else int(row != name)
        settings = {
            "JAX_ENABLE_X64": str(int(row.endswith("/64"))),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "MPPCA_JAX_CACHE": "off",
        }
        if which_size:
            settings["JAX_PLATFORMS"] = "cpu"
        elif row == "keyed":  # it must work with no CPU backend at all
            settings["JAX_PLATFORMS"] = backend
        if row in rows.TIMINGS and device == "gpu":  # so that the time to compile is real
            settings["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.gpu.worker", row, str(which_size), profile],
            cwd=ROOT,
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )

    def answer(self, deadline):
        """Its figures, or None if it waits for its turn."""
        timer = threading.Timer(deadline - time.monotonic(), self._process.kill)
        timer.daemon = True
        timer.start()
        # A driver may print too.
        line = next(
            (line for line in self._process.stdout if line.startswith((b'{"', b"null\n"))), None
        )
        timer.cancel()
        if line == b"null\n":
            return None
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(ValueError, TypeError):
            return json.loads(line)
        if time.monotonic() >= deadline:
            return {"fault": "it ran out of time; run it alone, or raise --minutes"}
        self._log.seek(0)
        last = self._log.read().decode(errors="replace")[-3000:]
        return {
            "fault": f"its process ended with code {self._process.returncode}",
            "traceback": last,
        }

    def take_turn(self, deadline):
        with contextlib.suppress(BrokenPipeError):
            os.write(self._process.stdin.fileno(), b"\n")
        return self.answer(deadline)


class Report:
    """Prints each row, and adds it to those that the file already has for this device."""

    def __init__(self, path, environment):
        self._path, self._environment, self._lock = path, environment, threading.Lock()
        self._saved = json.loads(path.read_text()) if path.exists() else {}
        self.failed = []

    def add(self, name, figures):
        with self._lock:
            self.failed += [name] * ("fault" in figures)
            print(f"{name:26}{summary(name, figures)}", flush=True)
            if text := figures.pop("traceback", None):
                print(text, file=sys.stderr, flush=True)
            own = self._saved.setdefault(self._environment["device"], {"rows": {}})
            own["environment"], own["rows"][name] = self._environment, figures
            draft = self._path.with_suffix(".draft")
            draft.write_text(json.dumps(self._saved, indent=1, sort_keys=True) + "\n")
            draft.replace(self._path)


def summary(name, figures):
    if "fault" in figures:
        return f"FAILED: {figures['fault']}"
    if "ratio" not in figures:
        return f"passed, off by {figures['error']:+.2g}"
    timing = rows.TIMINGS[name.removesuffix(rows.ON_CPU)]
    return (
        f"{figures['samples']:,} in {figures['seconds']:.3g} s, {figures['ratio']:.2f} times "
        f"{timing.limit} (goal on a GPU: {timing.goal}); compiled in "
        f"{figures['compile_seconds']:.0f} s; peak {figures['peak_bytes'] / 2**30:.2f} GiB"
    )


def lacking_packages():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["f16"]
    names = (re.split("[<>=]", requirement)[0] for requirement in wanted)
    return [name for name in names if not any(importlib.metadata.distributions(name=name))]


def matches(row, pattern):
    return fnmatch.fnmatchcase(row, pattern) or row.startswith(f"{pattern}/")


def arguments():
    listed = "\n".join([*rows.TIMINGS, rows.PROFILE, *rows.FEATURES])
    kinds = f"{{{','.join(rows.METHODS)}}}/{{{','.join(rows.WAYS)}}}/{{32,64}}"
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gpu",
        description=__doc__,
        epilog=f"rows:\n{listed}\n{kinds}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="such as keyed, time or '*/jit/64'")
    parser.add_argument("--device", choices=MINUTES, default="gpu", help="cpu takes small sizes")
    parser.add_argument("--output", type=Path, help="a JSON file; the profile goes beside it")
    parser.add_argument("--minutes", type=float, help="after which the rows that are left fail")
    fitting = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // BYTES_PER_JOB
    jobs = int(min(os.cpu_count() or 1, max(fitting, 1), MOST_JOBS))
    parser.add_argument("--jobs", type=int, default=jobs, help="rows that compile at once")
    given = parser.parse_args()
    for pattern in given.rows:
        if not any(matches(row, pattern) for row in rows.ALL):
            parser.error(f"no row is called {pattern!r}; --help lists them")
    if given.jobs < 1 or not (given.minutes is None or given.minutes > 0):
        parser.error("--jobs and --minutes must be above 0")
    given.rows = [row for row in rows.ALL if any(matches(row, p) for p in given.rows or "*")]
    given.output = (given.output or (RESULTS if given.device == "gpu" else REHEARSALS)).resolve()
    return given


def environment_of(device, deadline):
    if lacking := lacking_packages():
        print(f"{sys.executable} lacks {', '.join(lacking)}. Rows that need one will fail.")
    found = Worker("probe", device, "").answer(deadline)
    if "fault" in found:
        sys.exit(f"The library cannot start: {found['fault']}.")
    if found["platform"] != device:
        sys.exit(
            f"No GPU: JAX {found['jax']} in {sys.executable} sees only a {found['platform']}. "
            'Install JAX for your card, as by pip install "jax[cuda12]", or pass --device cpu to '
            "try this command without one."
        )
    print(f"{found['device']}, JAX {found['jax']}, {found['cpu_cores']} CPU cores", flush=True)
    return found


def run_rows(names, start, report, jobs, seconds):
    """A timed row holds its memory until its turn, so only `jobs` of them wait at once."""
    deadline = time.monotonic() + seconds
    checks = [name for name in names if name in rows.CHECKS]
    timed = [name for name in names if name not in checks]

    def prepare(name, until):
        figures = (worker := start(name)).answer(until)
        return worker if figures is None else report.add(name, figures)

    for first in range(0, len(timed) or 1, jobs):
        until = deadline - MEASURING * (deadline - time.monotonic()) * bool(timed)
        wave, checks = timed[first : first + jobs] + checks, []
        with ThreadPoolExecutor(jobs) as pool:
            waiting = list(filter(None, pool.map(prepare, wave, [until] * len(wave))))
        for index, worker in enumerate(waiting):
            # A row that hangs leaves the others some time.
            now, share = time.monotonic(), min(3 / (len(waiting) - index), 1)
            report.add(worker.name, worker.take_turn(now + share * (deadline - now)))


def write_the_manual():
    command, on_cpu = [sys.executable, "-m", "benchmarks.pages"], {"JAX_PLATFORMS": "cpu"}
    if subprocess.run(command, cwd=ROOT, env=os.environ | on_cpu, capture_output=True).returncode:
        print("Run make docs to put the figures into docs/gpu.md.")


def main():
    given, started = arguments(), time.monotonic()
    seconds = 60 * (given.minutes or MINUTES[given.device])
    environment = environment_of(given.device, started + seconds)
    given.output.parent.mkdir(parents=True, exist_ok=True)
    report, names = Report(given.output, environment), given.rows
    if given.device == "gpu":
        names += [row + rows.ON_CPU for row in names if row in rows.TIMINGS]

    def start(name):
        profile = given.output.with_suffix(".profile.json.gz")
        return Worker(name, given.device, profile, environment["backend"])

    run_rows(names, start, report, given.jobs, started + seconds - time.monotonic())
    print(f"Saved in {given.output}, after {time.monotonic() - started:.0f} s.")
    if given.output == RESULTS:
        write_the_manual()
    if report.failed:
        sys.exit(f"These rows failed: {' '.join(report.failed)}")


if __name__ == "__main__":
    main()
