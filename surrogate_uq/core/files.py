"""Reading text as people save it, and writing files so that a crash never leaves half of one."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

from . import catalogue
from .errors import InputError, require
from .notes import Note

# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BY_VARIABLE = 'As a solver\'s output it is read with variable = "...". As a table, save it as CSV.'
_BY_PYTHON = "Have it written as text, or read it with a Python function."
# The bytes that a kind of binary file starts with -> what it is, and what to do about it.
_BINARY: dict[bytes | tuple[bytes, ...], tuple[str, str]] = {
    (b"CDF\1", b"CDF\2", b"CDF\5"): ("a NetCDF file", _BY_VARIABLE),
    b"\x89HDF\r\n": ("an HDF5 or NetCDF file", _BY_VARIABLE),
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): ("a MATLAB file", _BY_VARIABLE),
    b"\x93NUMPY": ("a NumPy array", _BY_PYTHON),
    b"PAR1\x15": ("a Parquet file", _BY_PYTHON),
    b"SQLite format 3\0": ("an SQLite database", _BY_PYTHON),
    (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\3\4"): ("a compressed file", "Unpack it first."),
    (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff"): ("a document or a picture", "Give the file that holds the numbers."),
}
_EXAMPLES = "cp1251, shift_jis, gbk or cp1252"
_CURE = f'Save it as UTF-8, or state its encoding ({_EXAMPLES}) with encoding = "..."'
_SNIFFED_BYTES = 400  # at the start of a file, in which UTF-16 is looked for


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of a file, and refuse one that is missing, unreadable, or over ``limit`` bytes long."""
    try:
        require(path.is_file(), f"{path}: no such file. Check its name and folder.")
        size = path.stat().st_size
        require(
            size <= limit, f"{path} has {size / 1e6:.0f} MB; the limit is {limit / 1e6:.0f} MB. Is it the right file?"
        )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def require_not_binary(data: bytes, source: object) -> None:
    """Refuse the usual kinds of binary file, and say which it is. ``source`` names the file in the message."""
    for start, (kind, cure) in _BINARY.items():
        require(not data.startswith(start), f"{source} is {kind}, not text. {cure}")


def decode_text(data: bytes, source: object, encoding: str | None = None) -> tuple[str, bool]:
    """Return a file's text, with plain newlines, and whether its encoding was only a guess at Windows-1252.

    ``source`` names the file in messages, and ``encoding`` is the one that the user has stated, if any.
    """
    require_not_binary(data, source)
    for name in _encodings_to_try(data, encoding):
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"unknown encoding '{name}'. Use a name such as {_EXAMPLES}.") from None
        if "\0" not in text:
            is_guessed = name == "cp1252" and encoding != "cp1252"
            return _tidied(text), is_guessed
    require(
        encoding or b"\0" not in data,
        f"{source} is a binary file, not text. {_BY_PYTHON}",
    )
    raise InputError(
        f"{source} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. {_CURE} (--encoding on the command "
        "line)."
    )


def _encodings_to_try(data: bytes, stated: str | None) -> list[str]:
    """Return the encodings that a file may have, likeliest first. A byte-order mark overrules a ``stated`` one."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [name]
    if stated:
        return [stated]
    # In UTF-16, each ASCII character has a zero byte, which comes second in little-endian order.
    head = data[:_SNIFFED_BYTES]
    if head.count(0) > len(head) / 4:
        if head[1::2].count(0) > head[::2].count(0):
            return ["utf-16-le"]
        return ["utf-16-be"]
    return ["utf-8", "cp1252"]


def _tidied(text: str) -> str:
    """Return the text with plain newlines, and without byte-order marks or the Ctrl-Z with which DOS ends a file."""
    text = re.sub(r"\r\r\n|\r\n?", "\n", text)  # the first is a Windows line ending that was converted twice
    return text.replace("\ufeff", "").rstrip("\x1a")


def guess_note(source: object, text: str, where: str = " (--encoding on the command line)") -> Note:
    """Return the warning that an encoding was guessed. It quotes the first word that is not ASCII, for checking."""
    sample = re.search(r"\w{0,10}[^\0-\x7f][^\s,;\"]{0,15}", text)
    return catalogue.ENCODING_GUESSED(source=source, sample=sample[0] if sample else "", cure=_CURE, where=where)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file under another name and then rename it, so that it is either whole or as it was. Text is UTF-8."""
    if isinstance(content, str):
        content = content.encode()
    draft = path.with_name(f".{path.name}.part")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def require_format(source: object, found: Any, supported: int) -> None:
    """Refuse a stored file whose format version, ``found``, is not one from 1 to ``supported``."""
    require(type(found) is int and found >= 1, f"{source} is damaged, or was not written by surrogate-uq.")
    require(
        found <= supported,
        f"{source} has format {found}, from a newer release; this one reads up to {supported}. Upgrade surrogate-uq.",
    )
