"""Saving fitted surrogates as a zip archive holding one JSON document. Nothing is pickled.

A surrogate is first turned into its *state*, a dict of plain data whose keys are the stored format. A key that is read
with ``get`` is missing from the files of earlier formats. A *suspect* is a run that was left out of the fit because the
others contradict it, and is *unsettled* while it may yet be true.
"""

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
from .common.trained import Trained
from .field.estimator import FieldSurrogate
from .glm import Logistic, Poisson
from .kriging.estimator import Kriging, PlainKriging
from .kriging.suspects import error_codes
from .linear import Linear
from .multifidelity import MultiFidelity
from .neural import NeuralNet
from .selection.auto import AutoSurrogate
from .trees import BoostedTrees

State = dict[str, Any]

FORMAT = 4
_OWN = "own:"  # the prefix of the stored name of a user's own class
_MOST_BYTES = 2_000_000_000
_CLASSES = {
    kind.__name__: kind
    for kind in (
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
# These attributes of a FieldSurrogate are stored under their own names.
_FIELD_ATTRIBUTES = (
    "along_",
    "flat_",
    "modes_",
    "gains_",
    "error_shares_",
    "validation_",
    "suspect_runs_",
    "suspect_labels_",
    "n_features_in_",
)


# From a surrogate to its state.


def _state(model: Surrogate | FieldSurrogate) -> State:
    """Return the whole state of a fitted surrogate, with its unsettled suspects and the gaps that crashes left."""
    other = model.if_suspects_are_true()
    if_true = None
    if other is not None:
        if_true = _state(other)
    if isinstance(model, FieldSurrogate):
        state = _field_state(model)
    else:
        state = _surrogate_state(model)
    return state | {"unsettled": model.unsettled_, "gaps": list(model.gaps_), "if_true": if_true}


def _field_state(field: FieldSurrogate) -> State:
    """Return the state of a surrogate of a curve, which holds that of the surrogate of each mode."""
    return {
        "field": {name: getattr(field, name) for name in _FIELD_ATTRIBUTES},
        "noise": field.noise_,
        "discounted": field.discounted_,
        "even": field.along is None,  # no positions were given, so they are evenly spaced
        "weights": None if field.weights is None else field.weights_,
        "surrogate": None if field.surrogate is None else _settings(field.surrogate),
        "estimators": [_state(mode) for mode in field.estimators_],
    }


def _surrogate_state(model: Surrogate) -> State:
    """Return the state of a surrogate of one number, or of several."""
    state = _settings(model)
    state["levels"] = {name: list(levels) for name, levels in model.columns_.levels.items()}
    state["names"] = list(vars(model).get("feature_names_in_", []))
    if model.several:
        return state | {"estimators": [_state(part) for part in model.estimators_]}
    return state | _trained_state(model.trained_)


def _trained_state(trained: Trained) -> State:
    """Return the state of one output: its runs, its suspects, its fit and its validation."""
    runs = trained.runs
    state: State = {
        "X": runs.X,
        "y": runs.y,
        "noise": runs.noise,  # as it was stated for each run
        "aimed": runs.aimed,
        "gradients": runs.gradients,
        "masses": runs.masses,
        "notes": trained.notes,
        "margin": trained.margin,  # a factor on the prediction intervals
        "noise_law": trained.noise,  # as it was learnt from the runs
        "cheaper": [(level.X, level.y) for level in runs.cheaper],
    }
    if trained.discounted is not None:
        state["discounted"] = [trained.suspects, trained.discounted.X, trained.discounted.y]
        state["suspect_labels"] = trained.suspect_labels
    return state | {"seed": trained.seed, "fit": trained.fit, "validation": trained.validation}


def _settings(model: Surrogate) -> State:
    """Return what is needed to construct the surrogate again: its class, its parameters and its inputs."""
    parameters = model.get_params(deep=False)
    inputs = parameters.pop("inputs", None)
    if not isinstance(parameters.get("random_state", 0), int | np.integer):
        parameters["random_state"] = None  # a generator cannot be stored
    return {"class": _class_name(type(model)), "parameters": parameters, "inputs": inputs.stored() if inputs else None}


def _class_name(kind: type) -> str:
    """Return the name under which a class is stored. A prefix marks a user's own class."""
    if kind in _CLASSES.values():
        return kind.__name__
    return f"{_OWN}{kind.__name__}"


# From a state to its surrogate.


def _class_named(name: str) -> type:
    """Return the class that was stored under this name.

    A user's own class is sought among those already defined, since a file must not choose what is imported. If several
    have the name, the last that is found counts.
    """
    if not name.startswith(_OWN):
        return _CLASSES[name]
    found = None
    unseen = [Surrogate]
    while unseen:
        kind = unseen.pop(0)
        unseen += kind.__subclasses__()
        if _class_name(kind) == name:
            found = kind
    if found is None:
        raise InputError(f"this surrogate is of your own class {name.removeprefix(_OWN)}. Import it before loading.")
    return found


def _unfitted(settings: State) -> Any:
    """Construct the surrogate that ``_settings`` described."""
    inputs = {}
    if settings["inputs"]:
        inputs["inputs"] = Inputs.from_dict(**settings["inputs"])
    kind = _class_named(settings["class"])
    return kind(**settings["parameters"], **inputs)


def _restored(state: State) -> Any:
    """Return the fitted surrogate that ``_state`` described."""
    model: Any
    if "field" in state:
        model = _restored_field(state)
    else:
        model = _restored_surrogate(state)
    model.gaps_ = state.get("gaps", ())
    model.unsettled_ = state.get("unsettled")
    if state.get("if_true"):
        model.if_true_ = _restored(state["if_true"])

    if "discounted" in state and isinstance(model, Surrogate):  # it has suspects
        if "unsettled" not in state:
            _unsettle_untested_suspects(model)
        elif model.unsettled_ is not None:
            model.trained_.unsettled = model.unsettled_.rows
    return model


def _restored_field(state: State) -> FieldSurrogate:
    """Return the surrogate of a curve that ``_field_state`` described."""
    attributes = {name: state["field"][name] for name in _FIELD_ATTRIBUTES}
    surrogate = None
    if state["surrogate"]:
        surrogate = _unfitted(state["surrogate"])
    along = None if state["even"] else attributes["along_"]
    field = FieldSurrogate(surrogate, along=along, weights=state.get("weights"))
    field.__dict__.update(attributes)
    field.estimators_ = [_restored(mode) for mode in state["estimators"]]
    field.noise_ = state.get("noise")
    no_suspects = (np.empty((0, field.n_features_in_)), np.empty((0, 2)))
    field.discounted_ = state.get("discounted", no_suspects)
    return field


def _restored_surrogate(state: State) -> Surrogate:
    """Return the surrogate of one number, or of several, that ``_surrogate_state`` described."""
    model = _unfitted(state)
    if model.inputs:
        model.columns_ = model.inputs.columns
    else:
        model.columns_ = Columns(state["names"], state.get("levels", {}))
    if state["names"]:
        model.feature_names_in_ = np.array(state["names"], dtype=object)
    if "estimators" in state:
        model.estimators_ = [_restored(part) for part in state["estimators"]]
    else:
        model.seed_ = state["seed"]
        model.trained_ = _restored_trained(model, state)
    model.n_features_in_ = len(model.columns_.names) or model.parts[0].runs.X.shape[1]
    return model


def _restored_trained(model: Surrogate, state: State) -> Trained:
    """Return the one output of ``model`` that ``_trained_state`` described."""
    blocks = model.columns_.blocks
    runs = Runs(
        state["X"],
        state["y"],
        noise=state.get("noise"),
        aimed=state.get("aimed"),
        gradients=state.get("gradients"),
        inputs=model.inputs,
        blocks=blocks,
        cheaper=tuple(Runs(X, y, inputs=model.inputs, blocks=blocks) for X, y in state.get("cheaper", [])),
        masses=state.get("masses"),
    )
    trained = model.trained_with(runs, state["fit"])
    trained = replace(
        trained,
        validated=state["validation"],
        notes=state.get("notes", []),
        margin=state.get("margin", 1.0),
        noise=state.get("noise_law", trained.noise),
    )
    if "discounted" in state:
        rows, X, y = state["discounted"]
        trained.suspects = rows
        trained.discounted = Runs(X, y)
        trained.suspect_labels = state.get("suspect_labels", [])
    return trained


def _unsettle_untested_suspects(model: Surrogate) -> None:
    """Mark as unsettled the suspects of a file from before format 4, when no suspect was tested.

    Each may be true for an analysis, unless it is an error code or out of bounds. The prediction intervals stay as
    they were saved.
    """
    trained = model.trained_
    assert trained.discounted is not None
    every_y = np.concatenate([trained.discounted.y, trained.runs.y])
    is_code = error_codes(every_y)[: len(trained.suspects)]
    may_be_true = ~is_code & model.is_possible(trained.discounted.y)
    trained.unsettled = trained.suspects[may_be_true]
    if may_be_true.any():
        suspects = trained.discounted[may_be_true]
        departures = suspects.y - trained.mean(suspects.X)
        unsettled = Unsettled.beside(trained.unsettled, suspects.X, departures, trained.runs.X, trained.runs.y)
        model.unsettled_ = replace(unsettled, widens=False)
        model.runs_if_true_ = trained.runs.extended(suspects)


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
    fitted = "trained_" in vars(model) or "estimators_" in vars(model)
    require(fitted, "this surrogate is not fitted; call fit before save.")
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
    data = read_bytes(Path(path), _MOST_BYTES)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = archive.getinfo("surrogate.json").file_size
            require(size <= _MOST_BYTES, f"{path} is too large for a surrogate.")
            text = archive.read("surrogate.json").decode()
        document = json.loads(text)
        require_format(path, document["format"], FORMAT)
        # A user's module registers both a class and its fit. If it was not imported, say so before decoding fails.
        for name in re.findall(rf'"class", "({_OWN}\w+)"', text):
            _class_named(name)
        return _restored(decode(document["model"]))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, TypeError, ValueError, AttributeError, RuntimeError, EOFError):
        raise InputError(f"{path} is damaged, or is not a saved surrogate. Fit and save it again.") from None
