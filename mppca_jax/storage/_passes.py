"""The checkpoint of a process, which is written after each pass."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._files import remove_partial_writes
from .._numerics import Tree
from ._files import read, write
from ._journal import journal_of
from ._model import Model, Record, refusal, require_same
from ._version_7 import describe


@dataclasses.dataclass
class PassesCheckpoint:
    """A file of a run's arrays, by their names.

    Attributes:
        settings: the sizes and the key.
        trial: the margins of episodes with fixed noise, for a change that no digest shows.
        trusted: the user vouches that the model is the stored run's.
    """

    path: Path
    process: Any
    model: Model
    settings: tuple[Any, ...]
    trial: np.ndarray
    trusted: bool
    record: Record = dataclasses.field(default_factory=dict)

    def save(self, tree: Any, ended: bool = False) -> None:
        self.record = self.model.record(self.record, ended)
        known = {"settings": describe(self.settings), "model": self.record, "trial": self.trial}
        write(self.path, {"passes": _by_name(tree), **known})

    def resume(self, like: Tree) -> Tree | None:
        """What was saved here, or None if nothing was."""
        remove_partial_writes(self.path)
        if not self.path.exists():
            return None
        if not isinstance(content := read(self.path), dict):
            raise ValueError(
                f"{self.path} holds a {type(content).__name__}, not the checkpoint of a process. "
                "Choose another path."
            )
        saved, wanted, trial = content["passes"], _by_name(like), content["trial"]
        # Before version 8, the process was described along with the settings.
        settings = self.settings if "model" in content else (self.process, *self.settings)
        if content["settings"] != describe(settings) or _kinds(saved) != _kinds(wanted):
            raise ValueError(
                f"The checkpoint {self.path} was made with another process, key, method, "
                "max_evaluations or target_cov. Restore the settings to resume it, or choose "
                "another path to start afresh."
            )
        if not self.trusted:
            self.record = content.get("model", {})
            require_same(self.path, self.model, self.record)
            same = trial.shape == self.trial.shape
            if not (same and np.allclose(trial, self.trial, rtol=1e-4, atol=0, equal_nan=True)):
                raise refusal(self.path, "trial episodes now give other margins")
        return jax.tree.unflatten(jax.tree.structure(like), [saved[name] for name in wanted])


def _by_name(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _kinds(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}


@contextlib.contextmanager
def open_passes(path: Path, *fields: Any) -> Iterator[PassesCheckpoint]:
    with journal_of(path):  # for its lock
        yield PassesCheckpoint(path, *fields)
