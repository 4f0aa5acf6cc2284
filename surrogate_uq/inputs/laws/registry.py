"""What every named law shares: the checks on its keywords, and building it from the study file's form."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from numbers import Real
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np
from scipy import stats

from ...core.errors import InputError, require, require_choice, unknown
from ...core.numeric import as_sample
from . import nonparametric
from .choice import decision_from_dict, settled
from .foreign import as_law
from .law import Law

_FAMILIES: dict[str, Callable[..., Law]] = {}
_POSITIVE = {"std", "cv", "sigma_log", "scale", "shape", "rate", "df", "a", "b", "bandwidth"}


@runtime_checkable
class _Labelled(Protocol):
    """A dict or a pandas Series."""

    def keys(self) -> Iterable[Any]: ...

    def __getitem__(self, label: Any) -> Any: ...


def family(build: Callable[..., Any]) -> Callable[..., Law]:
    """Register ``build`` as a named law, and return the function that users call.

    ``build`` turns checked parameters into a distribution, or returns None if they are no valid combination. The first
    line of its docstring lists the combinations, for error messages.
    """
    named = _Family(build)

    @wraps(build)
    def make(*args: Any, truncate: Any = None, **keywords: Any) -> Law:
        return truncated(named.law(args, keywords), truncate)

    _FAMILIES[named.name] = make
    return make


class _Family:
    """The checks and conversions around one function that builds a distribution."""

    def __init__(self, build: Callable[..., Any]) -> None:
        self.build = build
        self.name = build.__name__.lstrip("_")
        self.signature = inspect.signature(build)
        self.accepted = list(self.signature.parameters)
        if "std" in self.accepted:
            self.accepted.append("cv")
        self.accepted.append("truncate")
        combinations = (build.__doc__ or "").splitlines()[0].replace("``", "")
        self.usage = f"the {self.name} law takes these keywords: {combinations}"

    def law(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Law:
        """The law with these parameters, before any truncation."""
        self._require_known(keywords)
        try:
            given = _by_level({**self.signature.bind_partial(*args).arguments, **keywords})
            spec = {key: _checked(key, value) for key, value in given.items() if value is not None}
            values = _with_std_for_cv(spec)
            self.signature.bind(**values)
        except TypeError:
            raise InputError(self.usage) from None
        if "low" in values and "high" in values:
            require(values["low"] < values["high"], f"low ({values['low']:g}) must be below high ({values['high']:g}).")
        dist = self.build(**values)
        require(dist is not None, f"{self.usage} It was given: {', '.join(spec) or 'none'}.")
        discrete = isinstance(dist, nonparametric.Empirical) or bool(values.get("discrete"))
        integer = hasattr(dist, "pmf")
        if discrete and not integer:
            atoms = values.get("sample") or values["quantiles"]
            integer = bool(np.all(np.mod(atoms, 1) == 0))
        law = Law(dist, {"law": self.name, **spec}, discrete=discrete, integer=integer)
        require(np.isfinite(law.median()), f"{law!r} is too extreme to compute with. Check its parameters and units.")
        return law

    def _require_known(self, keywords: Iterable[str]) -> None:
        for key in keywords:
            if key in self.accepted:
                continue
            message = str(unknown(f"parameter of the {self.name} law", key, self.accepted))
            if key in ("low", "high", "min", "max"):
                message += " To bound it, add truncate = [low, high]."
            raise InputError(message)


def _with_std_for_cv(spec: dict[str, Any]) -> dict[str, Any]:
    """The parameters, with any coefficient of variation turned into a standard deviation."""
    values = dict(spec)
    if "cv" in values:
        require("std" not in values, "give std or cv, not both.")
        require(values.get("mean"), "cv is std / |mean|, so it needs a mean that is not zero.")
        values["std"] = values.pop("cv") * abs(values["mean"])
    return values


def _by_level(given: dict[str, Any]) -> dict[str, Any]:
    """The parameters, with a category's probabilities listed in the order of its levels.

    Probabilities in a dict or a Series go by their labels, and may be given in place of the levels too.
    """
    levels = given.get("levels")
    probabilities = given.get("probabilities")
    if _maps_labels(levels):
        require(probabilities is None, "the levels already come with probabilities. Give them once.")
        probabilities = levels
        levels = list(levels.keys())
    if levels is None or not isinstance(probabilities, _Labelled):
        return given
    labels = list(probabilities.keys())
    levels = _checked("levels", levels)
    if set(labels) != set(levels) and labels == list(range(len(labels))):  # a Series with no labels of its own
        return given
    require(set(labels) == set(levels), f"the probabilities are for {labels}, but the levels are {levels}.")
    return given | {"levels": levels, "probabilities": [probabilities[label] for label in levels]}


def _maps_labels(levels: Any) -> TypeGuard[_Labelled]:
    """Whether it is a dict, or a Series whose index is text. A Series with a numbered index only lists levels."""
    if not isinstance(levels, _Labelled):
        return False
    labels = list(levels.keys())
    return bool(labels) and (isinstance(levels, Mapping) or isinstance(labels[0], str))


def _checked(key: str, value: Any) -> Any:
    """One parameter as plain Python data, which can be stored. A value of the wrong kind is refused."""
    if key in ("sample", "quantiles", "scores"):
        return as_sample(value, 2, key).tolist()
    if key == "probabilities":
        return as_sample(value, 1, key).tolist()
    if key == "levels":
        return _checked_levels(value)
    if key == "discrete":
        return bool(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    require(is_number, f"{key} must be a finite number, written without quotes; got {value!r}.")
    require(key not in _POSITIVE or value > 0, f"{key} must be positive; got {value}.")
    return float(value)


def _checked_levels(given: Any) -> list[Any]:
    levels = []
    if not isinstance(given, str):
        for level in given:
            if isinstance(level, np.generic):
                level = level.item()
            levels.append(level)
    are_texts = all(isinstance(level, str) and level for level in levels)
    are_numbers = all(type(level) in (int, float) for level in levels)
    require(
        levels and (are_texts or are_numbers),
        f'levels must be a list of texts or of numbers, such as ["steel", "alu"]; got {given!r}.',
    )
    require(len(set(levels)) == len(levels), "a level is listed twice.")
    return levels


def truncated(law: Law, ends: Any) -> Law:
    """The law, conditioned on the user's ``truncate = [low, high]`` unless that is None."""
    if ends is None:
        return law
    require(
        isinstance(ends, list | tuple) and len(ends) == 2,
        f"truncate must be [low, high], with inf or -inf for an open end; got {ends!r}.",
    )
    return law.truncate(*ends)


def law_from_dict(spec: Any) -> Law:
    """The law that an input's entry in a study file describes: a decision, a constant, SciPy's law or a named one."""
    if isinstance(spec, Mapping) and "choose" in spec:
        require(spec.get("law", "choice") == "choice", "a decision has no law. For a tolerance, give it std or cv.")
        return decision_from_dict(spec)
    if isinstance(spec, Mapping) and spec.keys() == {"law", "value", "levels"} and spec["law"] == "constant":
        return settled(spec["value"], spec["levels"], True)  # a label that an optimisation has chosen
    if isinstance(spec, Mapping) and "value" in spec and spec.get("law", "constant") == "constant":
        extra = sorted(spec.keys() - {"law", "value"})
        require(not extra, f"a constant takes only value and unit. Remove {', '.join(extra)}.")
        spec = spec["value"]
    if isinstance(spec, Real) and not isinstance(spec, bool):
        return as_law(spec)
    require(
        isinstance(spec, Mapping) and "law" in spec,
        'an input needs a law, as in { law = "normal", mean = 0, std = 1 }, or a number without quotes for a '
        "constant. To freeze a category, leave it one level.",
    )
    parameters = dict(spec)
    name = parameters.pop("law")
    if name == "scipy":
        return _from_scipy(parameters)
    if name != "tabulated":  # which is for stored laws, and is not offered to users
        require_choice("law", name, [known for known in _FAMILIES if known != "tabulated"])
    return _FAMILIES[name](**parameters)


def _from_scipy(parameters: dict[str, Any]) -> Law:
    """The law of ``scipy.stats`` that the key ``name`` gives, with the other keys as its parameters."""
    name = str(parameters.pop("name", ""))
    ends = parameters.pop("truncate", None)
    dist: Any = getattr(stats, name, None)
    require(isinstance(dist, stats.rv_continuous | stats.rv_discrete), f"scipy.stats has no law named '{name}'.")
    try:
        return truncated(as_law(dist(**parameters)), ends)
    except TypeError:
        raise InputError(f"scipy.stats.{name} does not take exactly {parameters}; see its documentation.") from None
