"""Saving fitted surrogates as a zip archive holding one JSON document. Nothing is pickled."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._codec import decode, encode
from .._files import read_bytes, require_format, write_atomically
from ..errors import InputError, require
from ..inputs.joint import Inputs
from .auto import AutoSurrogate
from .base import Surrogate
from .chaos import PolynomialChaos
from .glm import Logistic, Poisson
from .kriging import Kriging
from .linear import Linear
from .neural import NeuralNet

FORMAT = 1
_LARGEST = 2_000_000_000
_CLASSES = {c.__name__: c for c in (Linear, Kriging, PolynomialChaos, NeuralNet, Logistic, Poisson, AutoSurrogate)}


def _state(model: Surrogate) -> dict[str, Any]:
    parameters = model.get_params(deep=False)
    inputs = parameters.pop("inputs", None)
    if not isinstance(parameters["random_state"], int | np.integer):
        parameters["random_state"] = None
    state = {
        "class": type(model).__name__,
        "parameters": parameters,
        "inputs": inputs._stored() if inputs else None,
        "names": list(getattr(model, "feature_names_in_", [])),
        "X": model._X,
        "y": model._y,
        "seed": model._seed,
    }
    if model._y.ndim == 2:
        return state | {"estimators": [_state(part) for part in model.estimators_]}
    return state | {"fit": model._fit, "validation": model._validation}


def _restored(state: dict[str, Any]) -> Surrogate:
    inputs: dict[str, Any] = {"inputs": Inputs.from_dict(**state["inputs"])} if state["inputs"] else {}
    model = _CLASSES[state["class"]](**state["parameters"], **inputs)
    model._X, model._y, model._seed, model._lazy = state["X"], state["y"], state["seed"], {}
    model.n_features_in_ = model._X.shape[1]
    if state["names"]:
        model.feature_names_in_ = np.array(state["names"], dtype=object)
    if "estimators" in state:
        model.estimators_ = [_restored(part) for part in state["estimators"]]
    else:
        model._fit, model._lazy["validation"] = state["fit"], state["validation"]
    return model


def save(model: Surrogate, path: str | os.PathLike[str]) -> None:
    """Write a fitted surrogate, with its runs and the calibration of its intervals."""
    require(
        type(model) in _CLASSES.values(),
        f"save takes this package's surrogates ({', '.join(_CLASSES)}); got {type(model).__name__}.",
    )
    require(hasattr(model, "_X"), "this surrogate is not fitted; call fit before save.")
    document = {"format": FORMAT, "written_by": __version__, "model": encode(_state(model))}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("surrogate.json", json.dumps(document, allow_nan=False))
    require(Path(path).parent.is_dir(), f"cannot save to {path}: the folder {Path(path).parent} does not exist.")
    write_atomically(Path(path), buffer.getvalue())


def load(path: str | os.PathLike[str]) -> Any:
    """Read a surrogate written by ``save``, in this release or an earlier one. No code in the file is run."""
    data = read_bytes(Path(path), _LARGEST)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require(archive.getinfo("surrogate.json").file_size <= _LARGEST, f"{path} is too large for a surrogate.")
            document = json.loads(archive.read("surrogate.json"))
        require_format(path, document["format"], FORMAT)
        return _restored(decode(document["model"]))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, TypeError, ValueError, AttributeError, RuntimeError, EOFError):
        raise InputError(f"{path} is damaged, or is not a saved surrogate. Fit and save it again.") from None
