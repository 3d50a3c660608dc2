"""Another program as a black box: a folder for each run, filled templates, and a reader."""

import contextlib
import dataclasses
import errno
import hashlib
import math
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import _checks
from ..inputs import Inputs, counts_of, exact_values
from . import _processes
from ._blackbox import BlackBox, blackbox
from ._margins import CostError, SetupError, host_margins
from ._model_files import LOG, AnyPath, ModelFiles, is_untouched
from ._templates import by_name

_TAIL_BYTES, _TAIL_LINES = 1000, 10
# Formats are tried on so many samples, and on each of so many inputs at a score that rare failures
# reach.
_TYPICAL, _MOST_AXES, _FAR = 128, 256, 5.0
_BUSY_TRIES, _BUSY_SECONDS = 100, 0.02


class ProgramError(Exception):
    """A run gave no margins. The message names its folder, which is kept."""


@dataclasses.dataclass(frozen=True)
class Program:
    """A function from a sample to its margins.

    Attributes:
        counts: as in `Template.filled`.
        found_early: the plain copies from which `read` gets a result before the program has run.
            One of them is output from a run by hand. None until the files are read for a run.
        outputs: the plain copies that the program has been seen to write.
        read_gradient: if it is set, a call gives the margins and this function's gradient.
    """

    read: Callable[[Path, Any], Any]
    files: ModelFiles
    folder: Path
    timeout: float
    counts: Mapping[str, Any] | None = None
    found_early: frozenset[str] | None = None
    outputs: set[str] = dataclasses.field(default_factory=set)
    read_gradient: Callable[[Path, Any], Any] | None = None

    def with_files(
        self, files: ModelFiles, sample: Any, counts: Mapping[str, Any] | None = None
    ) -> "Program":
        now = Program(
            self.read, files, self.folder, self.timeout, counts, read_gradient=self.read_gradient
        )
        return dataclasses.replace(now, found_early=now._found_early(sample))

    def _found_early(self, sample: Any) -> frozenset[str]:
        def reading() -> str | None:
            with contextlib.suppress(Exception, SystemExit), _checks.without_warnings():
                margins = host_margins([self.read(folder, sample)], 1)[0]
                return None if np.isnan(margins).all() else str(margins.tolist())

        def is_needed(copy: Path) -> bool:
            aside = copy.rename(folder.with_name("aside"))
            changed = reading() != whole
            aside.rename(copy)
            return changed

        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(scratch, "run")).mkdir()
            (folder / LOG).touch()
            copies = self.files.write(folder, self._contents(sample))
            whole = reading() if copies else None
            return frozenset(name for name in copies if whole and is_needed(folder / name))

    def _contents(self, sample: Any) -> list[bytes]:
        return [file.encoded(sample, self.counts) for file in self.files.files]

    def __call__(self, sample: Any) -> Any:
        if self.found_early is None:
            return self.with_files(self.files.as_they_are_now(), sample)(sample)
        command = [argument.filled(sample, self.counts) for argument in self.files.arguments]
        contents = self._contents(sample)
        # Named after its inputs, so that a sample that is tried again leaves one folder.
        digest = hashlib.sha256(b"".join([repr(command).encode(), *contents])).hexdigest()
        kept = self.folder / f"failed-{digest[:12]}"
        self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self.folder))
        try:
            copies = self.files.write(folder, contents)
            if self.files.runs_a_copy:
                command[0] = str(folder / command[0])
            margins = self._margins(command, folder, copies, sample)
        except (ProgramError, _processes.TimedOutError, SetupError) as error:
            shutil.rmtree(kept, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder = folder.rename(kept)
            report = f"{error} Its folder is {folder}, and its log {_tail(folder / LOG)}"
            raise type(error)(report) from error.__cause__
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
        return margins

    def _margins(self, command: list[str], folder: Path, copies: list[str], sample: Any) -> Any:
        if code := _run(command, folder, self.timeout):
            ending = f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"
            raise ProgramError(f"{Path(command[0]).name} {ending}.")
        self._remove_old_output(folder, copies)
        try:
            value = self.read(folder, sample)
            gradient = self.read_gradient and self.read_gradient(folder, sample)
        except Exception as error:
            raise ProgramError(f"Reading the output raised {error!r}.") from error
        if isinstance(value, Mapping | list) and not jax.tree.leaves(value):
            raise ProgramError("The output held no margin.")
        try:
            (margins,), layout = host_margins([value], 1)
        except CostError as error:
            raise SetupError(f"read returned {value!r}. {error}") from None
        if np.isnan(margins).all():
            raise ProgramError("The output was read as NaN.")
        value = value if layout else margins
        return (value, gradient) if self.read_gradient else value

    def _remove_old_output(self, folder: Path, copies: list[str]) -> None:
        untouched = {name for name in copies if is_untouched(folder / name)}
        self.outputs.update(set(copies) - untouched)
        if self.found_early and self.found_early <= untouched:
            raise ProgramError(
                f"The program did not write {' or '.join(sorted(self.found_early))}, so read would "
                "take the old output that was copied from the model's folder."
            )
        for name in untouched & self.outputs:
            (folder / name).unlink()


def for_inputs(box: BlackBox, inputs: Inputs) -> BlackBox:
    """An external program with its files read anew and checked, or any other box as it is."""
    if not isinstance(program := box.function, Program):
        return box
    rng = np.random.default_rng(0)
    axes = np.zeros((min(inputs.dim, _MOST_AXES), inputs.dim))
    axes[np.arange(len(axes)), rng.permutation(inputs.dim)[: len(axes)]] = _FAR
    samples = exact_values(inputs, np.r_[rng.standard_normal((_TYPICAL, inputs.dim)), axes, -axes])
    files, values = program.files.as_they_are_now(), by_name(samples)
    typical = {name: rows[:_TYPICAL] for name, rows in values.items()}
    for template in files.templates:
        template.check_formats(typical, values)
    first = jax.tree.map(lambda rows: rows[0], samples)
    program, both = program.with_files(files, first, counts_of(inputs)), box.gradient
    if isinstance(both, Program):
        both = dataclasses.replace(program, read_gradient=both.read_gradient)
    return dataclasses.replace(box, function=program, gradient=both)


def _run(command: list[str], folder: Path, timeout: float) -> int:
    # The program must read and write numbers with a point. LC_ALL would overrule that.
    mark = _processes.new_mark()
    environment = {**os.environ, "LC_NUMERIC": "C", "PWD": str(folder), mark: "1"}
    if everything := environment.pop("LC_ALL", None):
        environment["LANG"] = everything
    with (folder / LOG).open("wb") as log:
        process = _started(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        ending = f"{Path(command[0]).name} timed out after {timeout:g} s."
        raise _processes.TimedOutError(ending) from None
    finally:
        if process.returncode is None:
            _processes.kill_tree(process.pid, mark)
            process.wait()


def _started(command: list[str], tries: int = _BUSY_TRIES, **options: Any) -> subprocess.Popen:
    try:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)
    except OSError as error:
        # Another thread's child holds a script that we have just written, until it has started.
        if error.errno != errno.ETXTBSY or not tries:
            raise ProgramError(f"{command[0]} could not be started: {error.strerror}.") from None
    time.sleep(_BUSY_SECONDS)
    return _started(command, tries - 1, **options)


def _tail(log: Path) -> str:
    with contextlib.suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        if lines := file.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]:
            return "ends:\n" + "\n".join(lines)
    return "is empty."


def external(
    command: str | Sequence[AnyPath],
    templates: AnyPath | Sequence[AnyPath],
    read: Callable[[Path, Any], Any],
    *,
    gradient: Callable[[Path, Any], Any] | None = None,
    timeout: float = 3600,
    folder: AnyPath = "runs",
    executor: Any = None,
    retries: int = 2,
) -> BlackBox:
    """Make a black box of another program, which reads and writes files.

    Args:
        command: the program and its arguments, which may hold placeholders. No shell is used.
        templates: files, or the model's folder, to copy into each run's folder with placeholders
            filled in: `{{load}}`, `{{wind[3]}}`, or `{{x[0]}}` for inputs without names. Values
            have all their digits, unless a format follows, as in `{{load:.12e}}`.
        read: `read(folder, sample)` gives the margin or margins from the run's folder, where
            `output.log` has what the program printed.
        gradient: `gradient(folder, sample)` reads the margins' gradient from the same run, laid
            out as for `blackbox`.
        timeout: the seconds after which the program is killed, with the processes that it started.
        folder: where each run gets its own folder. Only those of failed runs are kept.
        executor: as for `blackbox`. A thread pool is enough, since the work is done elsewhere.
        retries: how many more times to try a run that fails by anything but the timeout.

    Returns:
        A cost for `estimate`.

    Example:
        ```python
        box = mj.external(
            ["echo", "{{x[0]}}"], [], lambda run, x: 3 - float((run / "output.log").read_text())
        )
        print(mj.estimate(box, 2, key=key, max_evaluations=100))
        ```
    """
    if not callable(read):
        raise TypeError(f"read must be a function of a folder and a sample; got {read!r}.")
    if not (gradient is None or callable(gradient)):
        raise TypeError(f"gradient must be a function of a folder and a sample; got {gradient!r}.")
    limit, runs = _checks.between("timeout", timeout, 0, math.inf), Path(folder).absolute()
    paths = [templates] if isinstance(templates, AnyPath) else templates
    model = ModelFiles(command, paths, runs, local=executor is None)
    box = blackbox(Program(read, model, runs, limit), executor=executor, retries=retries)
    both = gradient and Program(read, model, runs, limit, read_gradient=gradient)
    return dataclasses.replace(box, gradient=both, gives_both=both is not None)
