"""Saving fitted surrogates as a zip archive holding one JSON document. Nothing is pickled."""

import io
import json
import os
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..core.codec import decode, encode
from ..core.errors import InputError, require
from ..core.files import read_bytes, require_format, write_atomically
from ..inputs.columns import Columns
from ..inputs.joint import Inputs
from .base import Surrogate
from .chaos.estimator import PolynomialChaos
from .common.regions import Unsettled
from .common.runs import Runs
from .field.estimator import FieldSurrogate
from .glm import Logistic, Poisson
from .kriging.estimator import Kriging, PlainKriging
from .kriging.suspects import error_codes
from .linear import Linear
from .multifidelity import MultiFidelity
from .neural import NeuralNet
from .selection.auto import AutoSurrogate
from .trees import BoostedTrees

FORMAT = 4
_OWN = "own:"
_LARGEST = 2_000_000_000
_CLASSES = {
    c.__name__: c
    for c in (
        FieldSurrogate,
        MultiFidelity,
        PlainKriging,
        Linear,
        Kriging,
        PolynomialChaos,
        NeuralNet,
        BoostedTrees,
        Logistic,
        Poisson,
        AutoSurrogate,
    )
}


_FIELD_STATE = "along_ flat_ modes_ gains_ error_shares_ validation_ suspect_runs_ suspect_labels_ n_features_in_"


def _class_name(kind: type) -> str:
    """A user's own family is told from this package's by a prefix."""
    return kind.__name__ if kind in _CLASSES.values() else f"{_OWN}{kind.__name__}"


def _class_named(name: str) -> type:
    """Among those already defined, since a file must not choose what is imported. The latest of a name counts."""
    if not name.startswith(_OWN):
        return _CLASSES[name]
    found, unseen = None, [Surrogate]
    while unseen:
        kind = unseen.pop(0)
        unseen += kind.__subclasses__()
        found = kind if _class_name(kind) == name else found
    if found is None:
        raise InputError(f"this surrogate is of your own class {name.removeprefix(_OWN)}. Import it before loading.")
    return found


def _settings(model: Surrogate) -> dict[str, Any]:
    parameters = model.get_params(deep=False)
    inputs = parameters.pop("inputs", None)
    if not isinstance(parameters.get("random_state", 0), int | np.integer):
        parameters["random_state"] = None
    return {"class": _class_name(type(model)), "parameters": parameters, "inputs": inputs.stored() if inputs else None}


def _unfitted(state: dict[str, Any]) -> Any:
    inputs: dict[str, Any] = {"inputs": Inputs.from_dict(**state["inputs"])} if state["inputs"] else {}
    return _class_named(state["class"])(**state["parameters"], **inputs)


def _state(model: Surrogate | FieldSurrogate) -> dict[str, Any]:
    other = model.if_suspects_are_true()
    screening = {"unsettled": model.unsettled_, "gaps": list(model.gaps_), "if_true": other and _state(other)}
    return _fitted_state(model) | screening


def _fitted_state(model: Surrogate | FieldSurrogate) -> dict[str, Any]:
    if isinstance(model, FieldSurrogate):
        return {
            "field": {name: getattr(model, name) for name in _FIELD_STATE.split()},
            "noise": model.noise_,
            "discounted": model.discounted_,
            "even": model.along is None,
            "weights": None if model.weights is None else model.weights_,
            "surrogate": model.surrogate and _settings(model.surrogate),
            "estimators": list(map(_state, model.estimators_)),
        }
    state = _settings(model) | {
        "levels": {name: list(levels) for name, levels in model.columns_.levels.items()},
        "names": list(vars(model).get("feature_names_in_", [])),
    }
    if model.several:
        return state | {"estimators": [_state(part) for part in model.estimators_]}
    trained, runs = model.trained_, model.trained_.runs
    state |= {"X": runs.X, "y": runs.y, "noise": runs.noise, "aimed": runs.aimed, "gradients": runs.gradients}
    state |= {
        "masses": runs.masses,
        "notes": trained.notes,
        "margin": trained.margin,
        "noise_law": trained.noise,
        "cheaper": [(level.X, level.y) for level in runs.cheaper],
    }
    if trained.discounted is not None:
        state["discounted"] = [trained.suspects, trained.discounted.X, trained.discounted.y]
        state["suspect_labels"] = trained.suspect_labels
    return state | {"seed": trained.seed, "fit": trained.fit, "validation": trained.validation}


def _restored(state: dict[str, Any]) -> Any:
    model = _restored_fit(state)
    model.gaps_ = state.get("gaps", ())
    model.unsettled_ = state.get("unsettled")
    if state.get("if_true"):
        model.if_true_ = _restored(state["if_true"])
    if "discounted" in state and isinstance(model, Surrogate):
        _restore_unsettled(model, state)
    return model


def _restore_unsettled(model: Surrogate, state: dict[str, Any]) -> None:
    """Before format 4 no suspect was tested. Each may be true for an analysis, but the predictions stay as saved."""
    trained = model.trained_
    assert trained.discounted is not None
    if "unsettled" in state:
        trained.unsettled = state["unsettled"].rows if state["unsettled"] else trained.suspects[:0]
        return
    coded = error_codes(np.concatenate([trained.discounted.y, trained.runs.y]))[: len(trained.suspects)]
    plausible = ~coded & model.is_possible(trained.discounted.y)
    trained.unsettled = trained.suspects[plausible]
    if plausible.any():
        suspects = trained.discounted[plausible]
        departures = suspects.y - trained.mean(suspects.X)
        unsettled = Unsettled.beside(trained.unsettled, suspects.X, departures, trained.runs.X, trained.runs.y)
        model.unsettled_ = replace(unsettled, widens=False)
        model.runs_if_true_ = trained.runs.extended(suspects)


def _restored_fit(state: dict[str, Any]) -> Any:
    if "field" in state:
        learnt = {name: state["field"][name] for name in _FIELD_STATE.split()}
        field = FieldSurrogate(
            state["surrogate"] and _unfitted(state["surrogate"]),
            along=None if state["even"] else learnt["along_"],
            weights=state.get("weights"),
        )
        field.__dict__.update(learnt, estimators_=list(map(_restored, state["estimators"])))
        field.noise_ = state.get("noise")
        field.discounted_ = state.get("discounted", (np.empty((0, field.n_features_in_)), np.empty((0, 2))))
        return field
    model = _unfitted(state)
    model.columns_ = model.inputs.columns if model.inputs else Columns(state["names"], state.get("levels", {}))
    if state["names"]:
        model.feature_names_in_ = np.array(state["names"], dtype=object)
    if "estimators" in state:
        model.estimators_ = [_restored(part) for part in state["estimators"]]
    else:
        runs, model.seed_ = Runs(state["X"], state["y"], state.get("noise"), state.get("aimed")), state["seed"]
        shared: dict[str, Any] = {"inputs": model.inputs, "blocks": model.columns_.blocks}
        cheaper = tuple(Runs(*pair, **shared) for pair in state.get("cheaper", []))
        runs = replace(runs, gradients=state.get("gradients"), masses=state.get("masses"), cheaper=cheaper, **shared)
        model.trained_ = replace(
            model.trained_with(runs, state["fit"]),
            validated=state["validation"],
            notes=state.get("notes", []),
            margin=state.get("margin", 1.0),
        )
        model.trained_.noise = state.get("noise_law", model.trained_.noise)
        if "discounted" in state:
            model.trained_.suspects, model.trained_.discounted = state["discounted"][0], Runs(*state["discounted"][1:])
            model.trained_.suspect_labels = state.get("suspect_labels", [])
    model.n_features_in_ = len(model.columns_.names) or model.parts[0].runs.X.shape[1]
    return model


def save(model: Surrogate | FieldSurrogate, path: str | os.PathLike[str]) -> None:
    """Write a fitted surrogate, with its runs and the calibration of its intervals.

    Parameters
    ----------
    model : a fitted surrogate
        Of this package, or of a subclass of ``Surrogate`` whose fit is under ``stored_as``.
    path : str or path

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> uq.save(uq.Linear().fit(X, 2 * X[:, 0]), "line.zip")
    """
    require(
        isinstance(model, Surrogate | FieldSurrogate),
        f"save takes this package's surrogates, and subclasses of Surrogate; got {type(model).__name__}.",
    )
    require(
        bool({"trained_", "estimators_"} & vars(model).keys()), "this surrogate is not fitted; call fit before save."
    )
    try:
        document = {"format": FORMAT, "written_by": __version__, "model": encode(_state(model))}
    except TypeError as error:
        raise InputError(f"{error}. Make it a frozen dataclass of numbers, text and arrays, under stored_as.") from None
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("surrogate.json", json.dumps(document, allow_nan=False))
    require(Path(path).parent.is_dir(), f"cannot save to {path}: the folder {Path(path).parent} does not exist.")
    write_atomically(Path(path), buffer.getvalue())


def load(path: str | os.PathLike[str]) -> Any:
    """Read a surrogate written by ``save``, in this release or an earlier one. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Surrogate or FieldSurrogate

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> uq.save(uq.Linear().fit(X, 2 * X[:, 0]), "line.zip")
    >>> uq.load("line.zip").predict([[0.5]]).round(6).tolist()
    [1.0]
    """
    data = read_bytes(Path(path), _LARGEST)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require(archive.getinfo("surrogate.json").file_size <= _LARGEST, f"{path} is too large for a surrogate.")
            text = archive.read("surrogate.json").decode()
        document = json.loads(text)
        require_format(path, document["format"], FORMAT)
        for name in re.findall(rf'"class", "({_OWN}\w+)"', text):
            _class_named(name)  # whose module also registers its fit
        return _restored(decode(document["model"]))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, TypeError, ValueError, AttributeError, RuntimeError, EOFError):
        raise InputError(f"{path} is damaged, or is not a saved surrogate. Fit and save it again.") from None
