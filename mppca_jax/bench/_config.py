"""Read an experiment from a TOML file, and explain in one line what is wrong with a bad one."""

import difflib
import re
import reprlib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import pydantic
from pydantic import BeforeValidator, Field

from .._files import wide_encoding


class ConfigError(Exception):
    """A fault of the user's settings; the message names the key."""


def nearest(name: Any, valid: Iterable[str]) -> str:
    valid = list(valid)
    closest = difflib.get_close_matches(str(name).lower(), valid, n=1, cutoff=0)
    return f"the nearest valid name is {closest[0]!r}" if closest else "no name is valid here"


def _loosely(choices: Any) -> BeforeValidator:
    """Match a name in any letter case, with or without hyphens, underscores and spaces."""

    def plain(text: Any) -> str:
        return re.sub(r"[\s_-]", "", str(text).lower())

    def match(value: Any) -> str:
        names = {plain(name): name for name in get_args(choices)}
        name = names.get(plain(value))
        if name is None:
            raise ValueError(f"{value!r} is not known; {nearest(value, names.values())}")
        return name

    return BeforeValidator(match)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number; got {str(value).lower()}")
    return value


_BRANCHES = ("float", "list[float]", "str", "list[str]")  # of unions, which pydantic names as keys
_Problems = Literal["branches", "oscillator", "f16"]
_Methods = Literal[
    "default",
    "cross-entropy",
    "sequential-is",
    "subset-simulation",
    "monte-carlo",
    "surrogate",
    "splitting",
]
_Proposals = Literal["mppca", "gmm"]
_Kernels = Literal["conditional", "mixture"]
_Variants = Literal["table", "text", "demange-chryst"]
_Kinds = Literal["copula", "pearson", "spearman"]
_Samples = Literal["proposal", "failures"]
_Whole = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0, lt=2**31)]
_Count = Annotated[_Whole, Field(ge=1)]
_Numbers = Annotated[float | list[float], BeforeValidator(_not_boolean)]
_Fraction = Annotated[float, Field(gt=0, lt=1)]


class _Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {nearest(key, cls.model_fields)}")
        return table


class Limits(_Table):
    """Settings that a method's table can override in a problem's, and a problem's at the top."""

    trials: _Count | None = None
    max_evaluations: _Count | None = None
    target_cov: _Fraction | None = None


class Distribution(_Table):
    distribution: str
    args: list[float | list[float]] = []
    loc: float | list[float] | None = None
    scale: float | list[float] | None = None
    mean: _Numbers | None = None
    std: _Numbers | None = None
    cov: _Numbers | None = None
    bounds: list[float] | None = None


class ProblemTable(Limits):
    name: Annotated[_Problems, _loosely(_Problems)] | None = None
    label: str | None = None
    dim: _Count | None = None
    variant: Annotated[_Variants, _loosely(_Variants)] | None = None
    scalar: bool = False
    reference_failures: Annotated[_Whole, Field(ge=1000)] = 10_000
    cost: str | None = None
    blackbox: bool = False
    batched: bool = False
    command: str | list[str] | None = None
    templates: str | list[str] = []
    timeout: Annotated[float, BeforeValidator(_not_boolean), Field(gt=0)] | None = None
    workers: _Count = 1
    inputs: dict[str, Distribution] | None = None
    constants: dict[str, float] = {}
    correlation: list[list[float]] | None = None
    correlation_kind: Annotated[_Kinds, _loosely(_Kinds)] = "copula"
    reference: Annotated[float, Field(gt=0, le=1)] | None = None


class MethodTable(Limits):
    name: Annotated[_Methods, _loosely(_Methods)]
    label: str | None = None
    score: Annotated[_Samples, _loosely(_Samples)] = "failures"
    num_samples: _Count | None = None
    elite_fraction: _Fraction | None = None
    seed_fraction: _Fraction | None = None
    max_levels: _Count | None = None
    explore: bool | None = None
    gradients: bool | None = None
    proposal: Annotated[_Proposals, _loosely(_Proposals)] | None = None
    guarded: bool | None = None
    num_components: _Count | None = None
    rank: _Whole | None = None
    final_samples: _Count | None = None
    kernel: Annotated[_Kernels, _loosely(_Kernels)] | None = None
    burn_in: _Whole | None = None
    weight_cov: float | None = None


class Config(Limits):
    seed: _Whole = 0
    metrics: bool = False
    problems: Annotated[list[ProblemTable], Field(min_length=1)]
    methods: Annotated[list[MethodTable], Field(min_length=1)] = [MethodTable(name="cross-entropy")]


def _decoded(data: bytes) -> str:
    encoding = wide_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"line {line} is not valid {encoding.upper()}; save the file as UTF-8"
        ) from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read(path: Path) -> Config:
    try:
        return Config.model_validate(tomllib.loads(_decoded(path.read_bytes())))
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    except RecursionError:
        raise ConfigError("its arrays or tables are nested too deeply to be a config") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"not valid TOML: {error}") from None
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
        parts = [part for part in error["loc"] if part not in _BRANCHES]
        key = "".join(
            f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts
        ).lstrip(".")
        reason = error["msg"].removeprefix("Value error, ")
        if error["type"] not in ("value_error", "missing"):
            reason += f"; got {reprlib.repr(error['input'])}"
        raise ConfigError(f"{key}: {reason}" if key else reason) from None
