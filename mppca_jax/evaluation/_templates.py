"""Text with placeholders such as {{load}}, {{wind[3]}} or {{load:.9e}}, filled from a sample."""

import difflib
import functools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._files import wide_encoding
from ._margins import SetupError

# Single braces and dollars are left alone, since solvers' own languages use them.
_PLACEHOLDER = re.compile(
    r"\{\{[ \t]*(?P<name>[^{}\[\]:\r\n]+?)[ \t]*"
    r"(?P<index>(?:\[[^{}\[\]\r\n]*\][ \t]*)*)"
    r"(?::(?P<format>[^{}\r\n]*?))?[ \t]*\}\}",
    re.ASCII,
)
_INDEX = re.compile(r"(\[\s*-?\d+(\s*,\s*-?\d+)*\s*\]\s*)*", re.ASCII)
# Python's formats but for "n", which follows the locale, and for digit separators.
_FORMAT = re.compile(r"[<>]?[+ ]?#?(?P<width>\d*)(\.\d+)?(?P<type>[deEfFgG]?)", re.ASCII)
# What would be a placeholder, but for a lost brace or bracket, a line break or arithmetic. Nested
# lists in a solver's language go on with a comma.
_BROKEN = re.compile(
    r"\{\{\s*(?P<name>\w+)\s*(\[[^{}\[\]]*\]?\s*)*([-+*/:|][^{}\n]*)?\}(?!\s*,)\}?"
)
# Rounding by this share of an input's interquartile range can move a rare probability by a tenth.
_COARSE = 0.01
# The rounding of an array is judged by this many of its elements.
_MOST_ELEMENTS = 32


class WidthError(ValueError):
    """A value does not fit its column, so this sample cannot be run."""


class Template(NamedTuple):
    """Filling it changes no byte outside the placeholders.

    Attributes:
        mode: the file's permissions.
        in_folder: it came with a whole folder, so its braces need not be meant for us.
    """

    name: str
    text: str
    encoding: str = "utf-8"
    mode: int = 0o644
    in_folder: bool = False

    @classmethod
    def read(cls, path: Path, name: str | None = None) -> "Template":
        """`name` is its place within a folder of templates."""
        data, rest = path.read_bytes(), (path.stat().st_mode & 0o777, name is not None)
        encoding = wide_encoding(data)
        if encoding is None or not _is_text(data, encoding):
            return cls(name or path.name, data.decode("utf-8", "surrogateescape"), "utf-8", *rest)
        return cls(name or path.name, data.decode(encoding), encoding, *rest)

    @property
    def _is_binary(self) -> bool:
        """Then it may hold braces by chance, and only those that name an input count."""
        return "\0" in self.text

    def count(self) -> int:
        """The number of placeholders, once all that must be are found to be well formed."""
        found = list(_PLACEHOLDER.finditer(self.text))
        for match in () if self._is_binary or self.in_folder else found:
            self._require_form(match)
        return len(found)

    def _require_form(self, match: re.Match) -> re.Match:
        """The parts of its format."""
        if not _INDEX.fullmatch(match["index"]):
            raise self._error(match, "has an index that is not like [3], [-1] or [1, 2]")
        if not (parts := _FORMAT.fullmatch(match["format"] or "")):
            raise self._error(match, "has a format that is not like 20.12e, .6f or d")
        return parts

    def _placeholders(self, values: Mapping[str, Any]) -> Iterator[re.Match]:
        """Those that name an input. Any other that is plainly meant as one is refused."""
        for match in () if self._is_binary else _BROKEN.finditer(self.text):
            if match["name"] in values and not _PLACEHOLDER.match(self.text, match.start()):
                raise self._error(match, "is not a whole placeholder like {{load}} or {{x[3]:.6e}}")
        for match in _PLACEHOLDER.finditer(self.text):
            if match["name"] in values:
                yield match
                continue
            likeness = 0.7 if self.in_folder else 0
            names = difflib.get_close_matches(match["name"], list(values), n=5, cutoff=likeness)
            if names and not self._is_binary:
                raise self._error(match, f"names no input; the nearest are {', '.join(names)}")

    def filled(self, sample: Any, counts: Mapping[str, Any] | None = None) -> str:
        """`counts` marks, by input, the elements that were stated as integers."""
        values, parts, end = by_name(sample), [], 0
        for match in self._placeholders(values):
            value = np.asarray(values[match["name"]])
            whole = (counts or {}).get(match["name"], value.dtype.kind != "f")
            whole = np.broadcast_to(whole, value.shape)
            items = (self._element(match, table).ravel().tolist() for table in (value, whole))
            parts += self.text[end : match.start()], " ".join(map(self._writer(match), *items))
            end = match.end()
        return "".join([*parts, self.text[end:]])

    def encoded(self, sample: Any, counts: Mapping[str, Any] | None = None) -> bytes:
        return self.filled(sample, counts).encode(self.encoding, "surrogateescape")

    def _element(self, match: re.Match, value: np.ndarray) -> np.ndarray:
        self._require_form(match)
        try:
            return np.asarray(value[tuple(map(int, re.findall(r"-?\d+", match["index"])))])
        except IndexError:
            raise self._error(match, f"is outside that input's shape {value.shape}") from None

    def _writer(self, match: re.Match) -> Any:
        """A function from a number, and whether it is a count, to its text."""
        parts, line_end = self._require_form(match), re.compile(r"[ \t]*(\r|\n|\Z)")
        # At the end of a line, a fixed-point number that is too wide loses only its last decimals.
        may_spill = parts["type"] in ("f", "F") and line_end.match(self.text, match.end())
        width = 0 if may_spill else int(parts["width"] or 0)

        def written(item: Any, is_count: bool) -> str:
            as_whole = parts["type"] == "d" or (is_count and "." not in parts[0])
            if as_whole and isinstance(item, float) and item.is_integer():
                item = int(item)
            elif not as_whole and type(item) is int:
                item = float(item)
            try:
                # With no format, Python writes the shortest digits that read back the same.
                text = format(item, parts[0])
                if isinstance(item, float) and not is_count:
                    text = _with_point(text, int(parts["width"] or 0))
            except ValueError:
                dtype = np.asarray(item).dtype
                raise self._error(match, f"has a format that does not suit {dtype}") from None
            if 0 < width < len(text):
                raise WidthError(str(self._error(match, _too_wide(text))))
            return text

        return written

    def check_formats(self, typical: Any, extreme: Any) -> None:
        """Refuse a format that changes the values in these batches of samples."""
        typical, extreme = by_name(typical), by_name(extreme)
        for match in self._placeholders(typical):
            usual, far = (
                self._columns(match, batch[match["name"]]) for batch in (typical, extreme)
            )
            if not match["format"] or usual.dtype.kind not in "iuf":
                continue
            write = functools.partial(self._writer(match), is_count=usual.dtype.kind != "f")
            values = np.r_[usual, far].ravel()
            ends = values[[values.argmin(), values.argmax(), np.abs(values).argmin()]]
            try:
                longest = max(map(write, ends.tolist()), key=len)
            except WidthError as error:
                raise SetupError(*error.args) from None
            if 0 < int(self._require_form(match)["width"] or 0) < len(longest):
                raise self._error(match, _too_wide(longest))
            for column in usual.T[:: usual.shape[1] // _MOST_ELEMENTS + 1]:
                read = np.array([float(write(value)) for value in column.tolist()])
                self._require_digits(match, column, read)

    def _columns(self, match: re.Match, rows: np.ndarray) -> np.ndarray:
        self._element(match, rows[0, ...])
        return self._element(match, np.moveaxis(rows, 0, -1)).reshape(-1, len(rows)).T

    def _require_digits(self, match: re.Match, values: np.ndarray, read: np.ndarray) -> None:
        spread = np.ptp(np.quantile(values, [0.25, 0.75])) or np.abs(values).max()
        if (error := np.median(np.abs(read - values))) > _COARSE * spread:
            row = np.argsort(np.abs(read - values))[len(values) // 2]
            raise self._error(
                match,
                f"rounds {values[row]:.6g} to {read[row]:.6g}, a change of {error / spread:.0%} of "
                "that input's spread. Give it more digits, or a format such as .6e",
            )

    def _error(self, match: re.Match, fault: str) -> SetupError:
        line = len(re.findall(r"\r\n?|\n", self.text[: match.start()])) + 1
        shown = match[0].encode(errors="replace").decode()  # it may hold bytes of a code page
        return SetupError(f"{shown} in {self.name}, line {line}, {fault}.")


def by_name(sample: Any) -> Mapping[str, Any]:
    return sample if isinstance(sample, Mapping) else {"x": sample}


def _with_point(text: str, width: int) -> str:
    """Fortran's `F12.2` reads 50 as 0.5, and 1e-05 as 1e-07."""
    for point in (".0", "."):
        pointed = re.sub(r"^(\s*[-+]?\d+)(?=[eE]|\s*$)", rf"\1{point}", text)
        if len(pointed.strip()) <= (width or len(pointed)):
            pointed = pointed.strip()
            return pointed.ljust(width) if text.endswith(" ") else pointed.rjust(width)
    return pointed  # pyright: ignore[reportPossiblyUnboundVariable]


def _too_wide(text: str) -> str:
    return (
        f"overflows its width with {text}, which would spill into the next column. Widen it, give "
        "fewer decimals, or leave the width out if the program does not read by columns"
    )


def _is_text(data: bytes, encoding: str) -> bool:
    try:
        return "\0" not in data.decode(encoding)
    except UnicodeDecodeError:
        return False
