"""Registered dataclasses to JSON and back, without pickle: reading can only build the types listed here."""

import base64
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from .notes import Note
from .schema import SCHEMA

T = TypeVar("T", bound=type)
_TYPES: dict[str, tuple[type, dict[str, str]]] = {}  # tag -> the class, and its field for each stored key
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def stored_as(tag: str, **renamed: str) -> Callable[[T], T]:
    """A decorator that lets a frozen dataclass of numbers, text and arrays be saved, under the name ``tag``.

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
        keys = {renamed.get(field.name, field.name): field.name for field in fields(cls)}
        if tag in SCHEMA and set(keys) != set(" ".join(SCHEMA[tag].values()).split()):
            raise TypeError(f"the fields of {cls.__name__} are not those that the stored format gives for '{tag}'")
        _TYPES[tag] = cls, keys
        return cls

    return register


def encode(value: Any) -> Any:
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
    for tag, (cls, keys) in _TYPES.items():
        if type(value) is cls:
            return {"type": tag, "fields": {key: encode(getattr(value, name)) for key, name in keys.items()}}
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        data = np.frombuffer(base64.b64decode(value["array"]), _DTYPES[value["kind"]])
        return data.reshape(value["shape"]).copy()
    if "float" in value:
        return float(value["float"])
    if "tuple" in value:
        return tuple(decode(value["tuple"]))
    if "dict" in value:
        return dict(decode(value["dict"]))
    if "note" in value:
        return Note(value["code"], value["note"])
    cls, keys = _TYPES[value["type"]]
    return cls(**{keys[key]: decode(item) for key, item in value["fields"].items()})
