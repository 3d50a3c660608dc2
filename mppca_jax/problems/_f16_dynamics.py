"""Load `jax_f16`, the optional GPL-3 package that is the only source of the F-16's dynamics."""

import functools
import importlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax.numpy as jnp


class _NumpyWithFix:
    """`jax.numpy` plus `fix`, which JAX 0.10 removed and two modules of `jax_f16` still call."""

    fix = staticmethod(jnp.trunc)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)


def _import() -> Callable:
    try:
        model = importlib.import_module("jax_f16.highlevel.controlled_f16")
    except ModuleNotFoundError as error:
        raise ImportError(
            "The F-16 needs the jax-f16 package: install mppca_jax with its extra, "
            'as in pip install ".[f16]".'
        ) from error
    for name in ("thrust", "dampp"):
        vars(importlib.import_module(f"jax_f16.lowlevel.{name}"))["jnp"] = _NumpyWithFix()
    return model.controlled_f16


@functools.cache
def controlled_f16() -> Callable:
    # The package makes arrays on import. Traces are local to a thread, so a new thread keeps
    # those arrays out of any trace that the caller is in.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_import).result()
