"""From a file, a stream or a data frame to text or cells. The content decides, never the name."""

import codecs
import gzip
import io
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.record import MOST_ROWS
from rtdjax.errors import InputError, shorten, unknown

MOST_BYTES = 2**31
MOST_COLUMNS = 5_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


class Source(NamedTuple):
    """`path` is empty unless the bytes came from a file."""

    name: str
    path: str
    content: bytes


def open_source(source: Any) -> Source:
    """A path, "-" for standard input, or an open file."""
    if isinstance(source, str) and source == "-":
        name, path, content = "standard input", "", sys.stdin.buffer.read(MOST_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            if Path(name).stat().st_size > MOST_BYTES:
                raise _too_large(name)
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
        content, own = source.read(), getattr(source, "name", None)
        path = str(Path(own).absolute()) if isinstance(own, str) and os.path.isfile(own) else ""
        name = own if path else "the stream"
        content = content.encode() if isinstance(content, str) else content
    else:
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path, an open file or a data frame.")
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{name} is a damaged gzip file. Export it again.") from None
    if len(content) > MOST_BYTES:
        raise _too_large(str(name))
    if not content or content.isspace():
        raise InputError(f"{name} is empty. Export the record again.")
    return Source(str(name), path, content)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is larger than the limit of {MOST_BYTES >> 30} GiB. Export a part, or fewer columns."
    )


def too_many_rows(name: str) -> InputError:
    return InputError(
        f"{name} has more than the limit of {MOST_ROWS:,} rows. Export a part, or average it down."
    )


def is_workbook(source: Source) -> bool:
    return source.content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_cells(source: Source, sheet: str | int | None) -> tuple[list[list[Any]], list[str]]:
    """The rows of one sheet, and what was decided."""
    from python_calamine import CalamineWorkbook

    try:
        if source.content.startswith(b"PK"):
            unpacked = sum(
                member.file_size for member in zipfile.ZipFile(io.BytesIO(source.content)).infolist()
            )
            if unpacked > MOST_BYTES:
                raise _too_large(source.name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.content))
        names = book.sheet_names if sheet is None else [_choose_sheet(book.sheet_names, sheet)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # the reader is native code, whose panics are not Exceptions
        raise InputError(
            f"{source.name} is not a workbook that can be read ({shorten(error)}). If it is damaged, "
            "has a password or is a zip archive, save the table again as xlsx or CSV."
        ) from None
    tables = [name for name, rows in sheets.items() if sum(map(_holds_numbers, rows[:2000])) >= 3]
    if len(tables) > 1:
        raise InputError(
            f"{source.name} has data on several sheets: {', '.join(tables)}. Choose one with --sheet."
        )
    chosen = tables[0] if tables else names[0]
    return sheets[chosen], [f"Read the sheet '{chosen}' (--sheet)."] if len(book.sheet_names) > 1 else []


def _holds_numbers(row: list[Any]) -> bool:
    return any(not isinstance(cell, str) or cell.lstrip("+-. ")[:1].isdigit() for cell in row)


def _choose_sheet(names: list[str], wanted: str | int) -> str:
    text = str(wanted)
    exact = [name for name in names if name == wanted] or [
        n for n in names if n.strip().lower() == text.strip().lower()
    ]
    if exact:
        return exact[0]
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return names[int(text) - 1]
    if len(partial := [name for name in names if text.lower() in name.lower()]) == 1:
        return partial[0]
    raise unknown("sheet", wanted, names)


def decode(source: Source, encoding: str | None) -> tuple[str, list[str]]:
    """The text with plain line feeds, and what was decided."""
    content, steps = source.content.rstrip(b"\x1a"), []
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None) or _wide(
            content[:4096]
        )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{shorten(encoding)}'. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"{source.name} is not {encoding} text ({shorten(error)}). Set --encoding."
            ) from None
        encoding = _code_page(content)
        text = content.decode(encoding, errors="replace")
        steps.append(f"Took the text for {encoding}; this affects only names and notes (--encoding).")
    text = text.rstrip("\0")
    head = text[:8192]
    if (
        "\0" in text
        or sum(c < " " and c not in "\t\n\r\f" for c in head) > 0.02 * len(head)
        or head.startswith("%PDF")
    ):
        raise InputError(f"{source.name} is binary, not a table. Export it as CSV, text, xlsx, xls or ods.")
    if head.lstrip("\ufeff \r\n").lower().startswith(("<?xml", "<html", "<!doctype", "<table", '{"', "[{")):
        raise InputError(
            f"{source.name} is XML, HTML or JSON, not a table. Export it as CSV, text, xlsx, xls or ods."
        )
    if not text.isascii() and re.search("[０-９]", text):
        text = text.translate({code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1B)})  # full-width numbers
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (
        len(text) > MOST_ROWS
        and (b"\r" in content or count_lines(content) > MOST_ROWS)
        and text.count("\n") > MOST_ROWS + 1000
    ):
        raise too_many_rows(source.name)
    return text.replace("\ufeff", ""), steps


def count_lines(content: bytes) -> int:
    """The line feeds; several times quicker than `bytes.count`."""
    codes, piece = np.frombuffer(content, np.uint8), 2**18
    return sum(
        int(np.count_nonzero(codes[first : first + piece] == 10)) for first in range(0, len(codes), piece)
    )


def _wide(head: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows as a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(content: bytes) -> str:
    """Western, unless whole words are outside ASCII: a lone µ or ° tells code pages apart too poorly."""
    foreign = b"\n".join(line for line in content[:200_000].splitlines() if not line.isascii())
    if not any(min(foreign[i : i + 4]) > 127 for i in range(min(len(foreign), 20_000) - 3)):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
