"""A FieldSurrogate as the analyses see it. Samples are held as codes, and decoded a block of positions at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import jsonable
from ...inputs.joint import Inputs
from ...surrogates.field.estimator import FieldSurrogate
from ..model import Model
from ..surrogate_error import DRAWS, SurrogateError

PLAUSIBLE = 16  # plausible true models
_BLOCK = 2_000_000  # values decoded at once
_WORK = 400_000_000  # values decoded in all, unless the user asks for more
_MOST_FIELDS = 6  # modes whose error is drawn as a function; the others' counts as scatter


@dataclass(frozen=True, repr=False)
class Band:
    """A figure at each position, with its 95 % interval there."""

    estimate: Array
    interval: tuple[Array, Array]

    @classmethod
    def around(cls, values: Array, half: Array, low: float = -np.inf, high: float = np.inf) -> "Band":
        middle, *ends = np.clip([values, values - half, values + half], low, high)
        return cls(middle, (ends[0], ends[1]))

    def __repr__(self) -> str:
        return f"{len(self.estimate)} values from {np.nanmin(self.estimate):.4g} to {np.nanmax(self.estimate):.4g}"

    def to_dict(self) -> dict[str, Any]:
        return {"estimate": jsonable(self.estimate), "interval": jsonable(self.interval)}


class CurveModel:
    def __init__(self, field: FieldSurrogate, inputs: Inputs) -> None:
        require("estimators_" in vars(field), "the surrogate is not fitted; call its fit method first.")
        self.field, self.modes = field, [Model(model, inputs) for model in field.estimators_]
        self.inputs, self.size = inputs.varying, len(field.along_)
        self._errors: dict[int, SurrogateError] = {}

    def affordable(self, most: int, blocks: int = 1) -> int:
        """The power of 2, up to ``most``, of points that can be decoded in a few seconds."""
        return int(np.clip(2 ** int(np.log2(_WORK / self.size / blocks + 1)), min(512, most), most))

    def codes(self, X: Array) -> Array:
        return np.column_stack([mode(X) for mode in self.modes]) * self.field.gains_

    def plausible_codes(self, X: Array, rng: np.random.Generator) -> Array:
        """Shape (1 + PLAUSIBLE, n, modes): the prediction, then plausible truths."""
        codes, shares = np.repeat(self.codes(X)[None], 1 + PLAUSIBLE, axis=0), self.field.error_shares_
        for k in np.argsort(-shares)[:_MOST_FIELDS]:
            if shares[k] > 0.01:
                self._errors[k] = self._errors.get(k) or SurrogateError(self.modes[k], rng)
                truths = self._errors[k].truths(X)
                codes[1:, :, k] += (truths[:, 1:] - truths[:, :1])[:, DRAWS // PLAUSIBLE // 2 :: DRAWS // PLAUSIBLE].T
        return codes

    def scatter(self, X: Array) -> Array:
        """At each position, the deviation of the errors that ``plausible_codes`` leaves out."""
        stds = np.array(
            [
                0.0 if k in self._errors else mode.surrogate.validation.rmse
                for k, mode in enumerate(self.modes)
                if mode.surrogate
            ]
        )
        codes = self.codes(X[:16])
        others = np.mean(self.field.modes_.deviation(codes, stds + 0 * codes) ** 2, axis=0)
        return np.sqrt(others + self.field.validation_.rest**2)

    @property
    def n_runs(self) -> int:
        return len(self.field.validation_.extremes)

    def decoded(self, codes: Array) -> Iterator[Array]:
        """The curves of codes (..., modes), as blocks (..., positions)."""
        flat, modes = codes.reshape(-1, codes.shape[-1]), self.field.modes_
        step = max(_BLOCK // len(flat), 1) if modes.alignment is None else max(10 * _BLOCK // len(flat), 1)
        rows = len(flat) if modes.alignment is None else max(_BLOCK // len(modes.mean), 1)
        for start in range(0, self.size, step):
            parts = [modes.decoded(flat[k : k + rows], slice(start, start + step)) for k in range(0, len(flat), rows)]
            yield (parts[0] if len(parts) == 1 else np.vstack(parts)).reshape(*codes.shape[:-1], -1)

    def warnings(self) -> list[Note]:
        placed = [note for note in self.modes[0].warnings() if note.code in ("extrapolation", "unvaried_inputs")]
        return [*self.field.warnings, *placed]
