"""Every public name is in the reference, with an example that runs."""

import re
import textwrap
from inspect import ismodule

import jax
import pytest
from matplotlib import pyplot

import mppca_jax as mj
from tests.helpers import ROOT
from tests.manual.markdown import PAGES, blocks


def public_names():
    modules = {"mj": mj, "mj.analysis.plots": mj.analysis.plots}
    modules |= {
        f"mj.{name}": getattr(mj, name) for name in mj.__all__ if ismodule(getattr(mj, name))
    }
    return {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
        if not ismodule(getattr(module, name)) and (module is mj or name not in mj.__all__)
    }


def test_every_public_name_is_listed_and_has_its_reference():
    rows = re.findall(
        r"^\| `(mj.*?)` \| (.*?) \|", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M
    )
    listed = {f"{prefix}.{name}" for prefix, names in rows for name in re.findall(r"\w+", names)}
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    shown = {f"mj{name}" for name in re.findall(r"^::: mppca_jax(\S+)", text, re.M)}
    assert listed == shown == set(public_names())


@pytest.fixture(scope="module")
def before_each_example():
    exec(*blocks(ROOT / "docs" / "api.md", "python"), names := {})
    return names


@pytest.mark.parametrize("name", public_names())
@pytest.mark.slow
def test_the_references_examples_run(name, before_each_example, tmp_path, monkeypatch):
    """A run that is not ok warns, and a warning fails a test."""
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"Example:\s+```python\n(.*?)```", public_names()[name].__doc__, re.S)
    with jax.numpy_dtype_promotion("standard"):
        exec(textwrap.dedent(code), dict(before_each_example))
    pyplot.close("all")
