"""Turning registered dataclasses into JSON and back. Unlike pickle, reading can build only the registered types."""

import base64
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .notes import Note
from .schema import SCHEMA

T = TypeVar("T", bound=type)


class _Registered(NamedTuple):
    """A class that may be stored."""

    cls: type
    field_names: dict[str, str]  # by their stored keys


_TYPES: dict[str, _Registered] = {}  # by their tags
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}  # how each kind of array is stored, on every platform


def stored_as(tag: str, **renamed: str) -> Callable[[T], T]:
    """Return a decorator that lets a frozen dataclass of numbers, text and arrays be saved under the name ``tag``.

    ``renamed`` gives the stored key of each field that has had another name.

    Parameters
    ----------
    tag : str
    renamed : str

    Returns
    -------
    function

    Examples
    --------
    >>> from dataclasses import make_dataclass
    >>> Level = uq.stored_as("level")(make_dataclass("Level", ["height"], frozen=True))
    """

    def register(cls: T) -> T:
        field_names = {renamed.get(field.name, field.name): field.name for field in fields(cls)}
        if tag in SCHEMA:  # a user's own class is not in it
            stored_keys = {key for keys in SCHEMA[tag].values() for key in keys.split()}
            if set(field_names) != stored_keys:
                raise TypeError(f"the fields of {cls.__name__} are not those that the stored format gives for '{tag}'")
        _TYPES[tag] = _Registered(cls, field_names)
        return cls

    return register


def encode(value: Any) -> Any:
    """Return a value in strict JSON's types, from which ``decode`` builds it again.

    Whatever JSON lacks becomes an object whose keys say what it was, such as {"tuple": [1, 2]}.
    """
    if isinstance(value, np.ndarray):
        dtype = _DTYPES[value.dtype.kind]
        data = base64.b64encode(value.astype(dtype).tobytes()).decode()
        return {"array": data, "kind": value.dtype.kind, "shape": list(value.shape)}
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, Note):
        return {"note": str(value), "code": value.code}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    for tag, (cls, field_names) in _TYPES.items():
        if type(value) is cls:
            stored = {key: encode(getattr(value, name)) for key, name in field_names.items()}
            return {"type": tag, "fields": stored}
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def decode(value: Any) -> Any:
    """Return the value that ``encode`` was given."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        data = np.frombuffer(base64.b64decode(value["array"]), _DTYPES[value["kind"]])
        return data.reshape(value["shape"]).copy()  # the buffer is read-only
    if "float" in value:
        return float(value["float"])
    if "tuple" in value:
        return tuple(decode(value["tuple"]))
    if "dict" in value:
        return dict(decode(value["dict"]))
    if "note" in value:
        return Note(value["code"], value["note"])
    cls, field_names = _TYPES[value["type"]]
    arguments = {field_names[key]: decode(item) for key, item in value["fields"].items()}
    return cls(**arguments)
