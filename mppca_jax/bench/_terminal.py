"""Put the user's text on a terminal of any encoding, as text."""

import sys
from typing import TextIO

import typer


def printable(text: str, stream: TextIO | None = None) -> str:
    """Without control characters, and with escapes for those that the stream cannot encode."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    plain = "".join(character if character.isprintable() else " " for character in text)
    return plain.encode(encoding, "backslashreplace").decode(encoding)


def echo(text: str, err: bool = False) -> None:
    typer.echo(printable(text, sys.stderr if err else sys.stdout), err=err)
