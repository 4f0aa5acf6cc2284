"""The data that a live function reads from its module or its closure, such as a dict of material constants.

Runs made with other data must not be reused. But a function may also write in a list or a dict, as a log or a cache,
and that must not cost its runs. So the data are compared before and after each batch, and whatever changed meanwhile is
left out from then on. Each state of the remaining data is a *variant*, numbered in the order that the store met them.
"""

import dis
import inspect
import site
import sysconfig
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from types import CodeType
from typing import Any

from ..outcome import digest
from ..store.database import Store
from .live import LiveFunction

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages(), "<frozen")

# A digest of each value, by the path of names and keys that leads to it from the function, such as "/table/'steel'".
Snapshot = dict[str, str]


@contextmanager
def with_present_data(code: LiveFunction, store: Store) -> Iterator[LiveFunction]:
    """Yield the code with the variant of its present data, and note in the store what its runs write in.

    Releases up to 1.2.0 did not record the data. Their runs are of variant 0, which is the first that the store meets.
    """
    key = f"data of {code.fingerprint}"
    note = store.note(key) or {"written": [], "variants": []}
    written = set(note["written"])
    variants: list[Snapshot] = note["variants"]
    before = _snapshot(code.function, written)
    matching = [k for k, variant in enumerate(variants) if _differences(variant, before) <= written]
    if not matching:
        matching = [len(variants)]
        variants.append(before)
        store.set_note(key, note)
    try:
        yield replace(code, variant=matching[0])
    finally:
        written |= _differences(before, _snapshot(code.function, written))
        store.set_note(key, {"written": sorted(written), "variants": variants})


def _differences(first: Snapshot, second: Snapshot) -> set[str]:
    """Return the paths whose values differ, or that only one of the two has."""
    return {path for path, _ in first.items() ^ second.items()}


def _snapshot(function: Callable[..., Any], left_out: Collection[str]) -> Snapshot:
    """Return the data that a function and its helpers name, apart from the paths that are ``left_out``."""
    walk = _Walk(_package(inspect.unwrap(function)), left_out)
    walk.record(function, "")
    return walk.snapshot


class _Walk:
    """Goes through all that a function names. Of the installed packages, it enters only the function's own."""

    def __init__(self, package: str, left_out: Collection[str]) -> None:
        self.package = package
        self.left_out = left_out
        self.snapshot: Snapshot = {}
        self._functions: set[Any] = set()  # each is entered once
        self._enclosing: set[int] = set()  # the ids of the containers that are being described; one may hold itself

    def record(self, value: Any, path: str) -> None:
        """Enter a value in the snapshot, and each of its named parts under a path of its own."""
        if id(value) in self._enclosing:
            return
        self._enclosing.add(id(value))
        whole, parts = self._split(value)
        if path not in self.left_out:
            self.snapshot[path] = digest(self._described(whole))
        for name, part in parts.items():
            self.record(part, f"{path}/{name}")
        self._enclosing.remove(id(value))

    def _split(self, value: Any) -> tuple[Any, dict[str, Any]]:
        """Return what of a value is compared as a whole, and its parts that are compared one by one, by name.

        A dict's entries under text keys are such parts, so that a counter among them does not hide the others.
        """
        if isinstance(value, dict):
            others = [item for item in value.items() if not isinstance(item[0], str)]
            return others, {repr(key): item for key, item in value.items() if isinstance(key, str)}
        if isinstance(value, list | tuple | deque):
            return list(value), {}
        if isinstance(value, partial):
            return None, {"function": value.func, "arguments": value.args, "keywords": value.keywords}
        if inspect.isfunction(value) and value not in self._functions:
            self._functions.add(value)
            if not self._is_of_a_library(value):
                return _source(value), _named_by(value)
        if callable(value) and hasattr(value, "__wrapped__"):  # a library's decorator may hold a helper of the user's
            return None, {"wrapped": value.__wrapped__}
        return _plain(value), {}

    def _described(self, value: Any) -> Any:
        """Return a value and all that it holds, in data that JSON can hold."""
        if isinstance(value, str | None):
            return value
        if isinstance(value, int | float):
            return repr(value)
        if id(value) in self._enclosing:
            return None
        self._enclosing.add(id(value))
        whole, parts = self._split(value)
        if isinstance(whole, list):
            whole = [self._described(item) for item in whole]
        described = [whole, {name: self._described(part) for name, part in parts.items()}]
        self._enclosing.remove(id(value))
        return described

    def _is_of_a_library(self, function: Any) -> bool:
        """Return whether a function is of another installed package, whose caches change with every use of it."""
        return _package(function) != self.package and function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _package(function: Any) -> str:
    """Return the name of the top-level package in which a function was defined; empty for another callable."""
    if isinstance(function, partial):
        return _package(inspect.unwrap(function.func))
    return getattr(function, "__globals__", {}).get("__name__", "").partition(".")[0]


def _plain(value: Any) -> str:
    """Return as text a value that is not entered. An object of another kind is known by its name or type alone."""
    if isinstance(value, int | float | complex | str | bytes | range | None):
        return repr(value)
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_member, value)))
    if hasattr(value, "tolist") and not isinstance(value, type):  # an array
        return repr(value.tolist())
    return getattr(value, "__qualname__", type(value).__qualname__)


def _member(value: Any) -> str:
    """Return a member of a set as text."""
    if isinstance(value, tuple):
        return repr([_member(item) for item in value])
    return _plain(value)


def _source(function: Any) -> str:
    """Return a function's source; or its bytecode and constants, if it was typed at a prompt."""
    try:
        return inspect.getsource(function)
    except OSError:
        return function.__code__.co_code.hex() + _member(function.__code__.co_consts)


def _named_by(function: Any) -> dict[str, Any]:
    """Return a function's defaults, and the globals and closure variables that it names, in the order of the names."""
    named = {"(defaults)": function.__defaults__, "(keyword defaults)": function.__kwdefaults__}
    for name in _global_names(function.__code__):
        if name in function.__globals__:
            named[name] = function.__globals__[name]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # the variable has no value yet
            named[name] = cell.cell_contents
    return dict(sorted(named.items()))


def _global_names(code: CodeType) -> Iterator[str]:
    """Yield the globals that some code reads, including those in its comprehensions and inner functions."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
