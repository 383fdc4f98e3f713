"""From a file, a stream or a data frame to text or cells. The content decides, never the name."""

import gzip
import io
import os
import sys
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from rtdjax.data.record import MOST_ROWS
from rtdjax.errors import InputError, shorten, unknown

MOST_BYTES = 2**31
MOST_COLUMNS = 5_000
# Readings pack to a tenth or so. Beyond the first few bytes, what packs far better is padding or an attack.
_ALWAYS_UNPACKED = 2**25
_MOST_PACKING = 100


class Source(NamedTuple):
    """The bytes of an input, with its name for messages. `path` is empty unless they came from a file."""

    name: str
    path: str
    content: bytes


def open_source(source: Any) -> Source:
    """Read the bytes of a path, an open file, or "-" for standard input, and unpack gzip."""
    if isinstance(source, Source):
        name, path, content = source
    elif isinstance(source, str) and source == "-":
        name = "standard input"
        path = ""
        content = sys.stdin.buffer.read(MOST_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            if Path(name).stat().st_size > MOST_BYTES:
                raise too_large(name)
            with open(name, "rb") as file:
                path = str(Path(name).absolute())
                content = file.read(None if Path(name).is_file() else MOST_BYTES + 1)
        except (OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"Cannot open {shorten(name, 200)}: {cause}. Check the name and the folder."
            ) from None
    elif hasattr(source, "read"):
        content = source.read()
        file_name = getattr(source, "name", None)
        path = (
            str(Path(file_name).absolute())
            if isinstance(file_name, str) and os.path.isfile(file_name)
            else ""
        )
        name = file_name if path else "the stream"
        content = content.encode() if isinstance(content, str) else content
    else:
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path, an open file or a data frame.")
    if content.startswith(b"\x1f\x8b"):
        packed = Source(str(name), path, content)
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most_unpacked(packed) + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{name} is a damaged gzip file. Export it again.") from None
        check_unpacked(packed, len(content))
    if len(content) > MOST_BYTES:
        raise too_large(str(name))
    if not content or content.isspace():
        raise InputError(f"{name} is empty. Export the record again.")
    return Source(str(name), path, content)


def too_large(name: str) -> InputError:
    return InputError(
        f"{name} is larger than the limit of {MOST_BYTES >> 30} GiB. Export a part, or fewer columns."
    )


def most_unpacked(source: Source) -> int:
    """Return how many bytes a compressed file may unpack to."""
    return min(max(_ALWAYS_UNPACKED, _MOST_PACKING * len(source.content)), MOST_BYTES)


def check_unpacked(source: Source, size: int) -> None:
    if size > most_unpacked(source):
        raise InputError(
            f"{source.name} unpacks to more than the limit of {most_unpacked(source) >> 20} MiB for a file "
            "of its size. Save only the record, or save it without compression."
        )


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise InputError(
            f"The table has {width:,} columns; the limit is {MOST_COLUMNS:,}. Put one signal in each column."
        )


def too_many_rows(name: str) -> InputError:
    return InputError(
        f"{name} has more than the limit of {MOST_ROWS:,} rows. Export a part, or average it down."
    )


def find_sheet(names: list[str], wanted: str | int) -> str:
    """Find a sheet by its name, else by its number from 1, else by a unique part of its name."""
    text = str(wanted)
    exact = [name for name in names if name == wanted]
    exact = exact or [name for name in names if name.strip().lower() == text.strip().lower()]
    if exact:
        return exact[0]
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return names[int(text) - 1]
    if len(partial := [name for name in names if text.lower() in name.lower()]) == 1:
        return partial[0]
    raise unknown("sheet", wanted, names)
