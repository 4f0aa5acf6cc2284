"""Registered dataclasses to JSON and back, without pickle: reading can only build the types listed here.

A registered class's tag and field names are part of the stored formats. Renaming one needs a new format
version and a migration.
"""

import base64
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from .results import Estimate

T = TypeVar("T", bound=type)
_TYPES: dict[str, type] = {"estimate": Estimate}
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def stored_as(tag: str) -> Callable[[T], T]:
    def register(cls: T) -> T:
        _TYPES[tag] = cls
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
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    for tag, cls in _TYPES.items():
        if type(value) is cls:
            return {"type": tag, "fields": {f.name: encode(getattr(value, f.name)) for f in fields(cls)}}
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
    return _TYPES[value["type"]](**{name: decode(item) for name, item in value["fields"].items()})
