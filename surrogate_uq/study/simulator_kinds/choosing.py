"""Reading the [simulator] section, which holds the keys of one kind of simulator and the keys that all kinds take."""

from typing import Any

from ...core.errors import InputError, located, require, require_choice
from ..file.schema import Section, SimulatorSection, parse
from .base import SimulatorKind
from .registry import KINDS


def read_settings(content: Any) -> SimulatorSection:
    """Check the spelling and the type of the section's keys, and return those that all kinds take."""
    require(isinstance(content, dict), "simulator must be a table, written [simulator].")
    known = _known_keys()
    with located("simulator"):
        for key in content:
            require_choice("key", key, known)
    for key, kind in KINDS.items():
        if key in content:
            parse(kind, _keys_of(kind, content), "simulator")
    return parse(SimulatorSection, _keys_of(SimulatorSection, content), "simulator")


def chosen_kind(content: dict[str, Any]) -> SimulatorKind:
    """Return the one kind that the section names, with its own keys. Their types must have been checked."""
    named = [key for key in KINDS if key in content and content[key] is not False]
    choices = _listed([_as_written(key) for key in KINDS])
    require(len(named) == 1, f"give exactly one of {choices}, or leave the section out.")
    kind = KINDS[named[0]]
    _refuse_keys_of_other_kinds(kind, content)
    return kind.model_validate(_keys_of(kind, content))


def coarse_kind(fine: SimulatorKind, own_keys: dict[str, Any]) -> SimulatorKind:
    """Return the kind of a coarse level, which inherits the full simulator's keys unless it names another kind."""
    inherited = fine.model_dump()
    if any(key in KINDS and key not in inherited for key in own_keys):
        return chosen_kind(own_keys)
    return chosen_kind(inherited | own_keys)


def _known_keys() -> list[str]:
    """Return every key that the section may hold, beginning with those that choose a kind."""
    keys = list(KINDS)
    for kind in KINDS.values():
        keys += [key for key in kind.model_fields if key not in keys]
    return [*keys, *SimulatorSection.model_fields]


def _keys_of(section: type[Section], content: dict[str, Any]) -> dict[str, Any]:
    """Return the part of ``content`` that is made of the fields of ``section``."""
    return {key: value for key, value in content.items() if key in section.model_fields}


def _refuse_keys_of_other_kinds(chosen: type[SimulatorKind], content: dict[str, Any]) -> None:
    """Raise ``InputError`` if a key that the chosen kind does not have is set to anything but its default."""
    for name, kind in KINDS.items():
        foreign = [key for key in kind.model_fields if key != name and key not in chosen.model_fields]
        if any(key in content and content[key] != kind.model_fields[key].default for key in foreign):
            verb = "goes" if len(foreign) == 1 else "go"
            raise InputError(f"{_listed(foreign)} {verb} with {name}.")


def _as_written(key: str) -> str:
    """Return a kind's key as a message shows it: with its value, if it is a switch."""
    if KINDS[key].model_fields[key].annotation is bool:
        return f"{key} = true"
    return key


def _listed(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"
