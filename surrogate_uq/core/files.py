"""Reading text as people save it, and writing files so that a crash never leaves half of one."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

from . import catalogue
from .errors import InputError, require
from .notes import Note

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BY_VARIABLE = 'As a solver\'s output it is read with variable = "...". As a table, save it as CSV.'
_BY_PYTHON = "Have it written as text, or read it with a Python function."
# By the bytes that they start with.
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


def read_bytes(path: Path, limit: int) -> bytes:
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
    """Refuse the usual kinds of binary file by name."""
    for start, (kind, cure) in _BINARY.items():
        require(not data.startswith(start), f"{source} is {kind}, not text. {cure}")


def decode_text(data: bytes, source: object, encoding: str | None = None) -> tuple[str, bool]:
    """The text, with newlines for line endings, and whether its encoding was only guessed.

    A byte-order mark decides; then ``encoding``; then UTF-8. Windows-1252 is the guess for anything else.
    """
    require_not_binary(data, source)
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1] or ([encoding] if encoding else [])
    head = data[:400]
    if not encodings and head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for name in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"unknown encoding '{name}'. Use a name such as {_EXAMPLES}.") from None
        if "\0" not in text:
            return re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip(
                "\x1a"
            ), name == "cp1252" != encoding
    require(
        encoding or b"\0" not in data,
        f"{source} is a binary file, not text. {_BY_PYTHON}",
    )
    raise InputError(
        f"{source} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. {_CURE} (--encoding on the command "
        "line)."
    )


def guess_note(source: object, text: str, where: str = " (--encoding on the command line)") -> Note:
    sample = re.search(r"\w{0,10}[^\0-\x7f][^\s,;\"]{0,15}", text)
    return catalogue.ENCODING_GUESSED(source=source, sample=sample[0] if sample else "", cure=_CURE, where=where)


def write_atomically(path: Path, content: str | bytes) -> None:
    draft = path.with_name(f".{path.name}.part")
    try:
        with open(draft, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def require_format(source: object, found: Any, supported: int) -> None:
    require(type(found) is int and found >= 1, f"{source} is damaged, or was not written by surrogate-uq.")
    require(
        found <= supported,
        f"{source} has format {found}, from a newer release; this one reads up to {supported}. Upgrade surrogate-uq.",
    )
