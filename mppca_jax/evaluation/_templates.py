"""Text with placeholders such as {{load}}, {{wind[3]}} or {{load:.9e}}, filled from a sample."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._files import wide_encoding
from ._margins import SetupError

# Single braces and dollars are left alone, since solvers' own languages use them.
_PLACEHOLDER = re.compile(
    r"\{\{[ \t]*(?P<name>[^{}\[\]:\r\n]+?)[ \t]*"
    r"(?:\[(?P<index>[ \t]*\d+(?:[ \t]*,[ \t]*\d+)*[ \t]*)\])?"
    r"(?:[ \t]*:(?P<format>[^{}\r\n]*?))?[ \t]*\}\}",
    re.ASCII,
)
# Python's formats but for "n", which follows the locale, and for digit separators.
_FORMAT = re.compile(r"[<>]?[+ ]?#?\d*(\.\d+)?[deEfFgG]?", re.ASCII)


class Template(NamedTuple):
    """Filling it changes no byte outside the placeholders."""

    name: str
    text: str
    encoding: str = "utf-8"

    @classmethod
    def read(cls, path: Path) -> "Template":
        data = path.read_bytes()
        encoding = wide_encoding(data)
        if encoding is None or not _is_text(data, encoding):
            return cls(path.name, data.decode("utf-8", "surrogateescape"))
        return cls(path.name, data.decode(encoding), encoding)

    @property
    def _is_binary(self) -> bool:
        """Then it may hold braces by chance, and only those that name an input count."""
        return "\0" in self.text

    def count(self) -> int:
        """The number of placeholders, once all are found to be well formed."""
        found = list(_PLACEHOLDER.finditer(self.text))
        for match in found:
            if not (_FORMAT.fullmatch(match["format"] or "") or self._is_binary):
                raise self._error(match, "has a format that is not like 20.12e, .6f or d")
        return len(found)

    def filled(self, sample: Any) -> str:
        values = sample if isinstance(sample, Mapping) else {"x": sample}
        return _PLACEHOLDER.sub(lambda match: self._written(match, values), self.text)

    def encoded(self, sample: Any) -> bytes:
        return self.filled(sample).encode(self.encoding, "surrogateescape")

    def _written(self, match: re.Match, values: Mapping[str, Any]) -> str:
        if match["name"] not in values:
            if self._is_binary:
                return match[0]
            names = difflib.get_close_matches(match["name"], list(values), n=5, cutoff=0)
            raise self._error(match, f"names no input; the nearest are {', '.join(names)}")
        value = np.asarray(values[match["name"]])
        try:
            value = value[tuple(map(int, re.findall(r"\d+", match["index"] or "")))]
            # With no format, Python writes the shortest digits that read back as the same number.
            return " ".join(format(item, match["format"] or "") for item in value.ravel().tolist())
        except IndexError:
            raise self._error(match, f"is outside that input's shape {value.shape}") from None
        except ValueError:
            raise self._error(match, f"has a format that does not suit {value.dtype}") from None

    def _error(self, match: re.Match, fault: str) -> SetupError:
        line = len(re.findall(r"\r\n?|\n", self.text[: match.start()])) + 1
        shown = match[0].encode(errors="replace").decode()  # it may hold bytes of a code page
        return SetupError(f"{shown} in {self.name}, line {line}, {fault}.")


def _is_text(data: bytes, encoding: str) -> bool:
    try:
        return "\0" not in data.decode(encoding)
    except UnicodeDecodeError:
        return False
