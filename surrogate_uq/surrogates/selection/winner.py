"""The outcome of choosing among the families: the winning fit or blend, with the evidence for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array
from ..common.fits import Fit, Plausible, error_correlation, plausible
from ..common.response import Responding, Response
from ..common.validation import Validation
from ..kriging.noise import Noise
from .comparison import Comparison, Outcome, Validated, summarise


@stored_as("selection")
@dataclass(frozen=True)
class Selection:
    """A fit that predicts as its ``winner`` does, and keeps what was learnt in choosing that."""

    winner: Fit
    weights: dict[str, float]  # of the families in the winner, from the largest
    members: dict[str, Fit]  # the best that each family did on its own
    comparison: Comparison  # of those members
    validation: Validation  # of the winner
    noise: Noise | None = None
    latent: Validation | None = None  # if the winner is a Responding: the validation of its latent value

    def mean(self, X: Array) -> Array:
        return self.winner.mean(X)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        return self.winner.mean_std(X)

    def correlation(self, X: Array) -> Array:
        return error_correlation(self.winner, X)

    @property
    def inner(self) -> Sequence[Fit]:
        return [self.winner]

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        return plausible(self.winner, count, rng)

    def describe(self) -> str:
        return self.winner.describe()


def in_output_units(selection: Selection, response: Response, y: Array) -> Selection:
    """Turn a selection among fits of a latent value into one among fits of the output, whose runs gave ``y``.

    The latent value is the output on another scale and without its bounds. ``response`` maps it to the output.
    """

    def converted(validation: Validation) -> Validation:
        predicted, std = response.output_and_std(validation.predicted, validation.std)
        return replace(validation, observed=y[validation.rows], predicted=predicted, std=std)

    scores = selection.comparison.scores
    outcomes: dict[str, Outcome] = {name: row["error"] for name, row in scores.items() if "error" in row}
    for name, validation in selection.comparison.validations.items():
        outcomes[name] = Validated(converted(validation), scores[name].get("fit_seconds", 0.0))

    # A run that is on a bound, and was predicted there, says nothing about the size of the latent value's error.
    latent = selection.validation
    informative = (latent.residuals != 0) | ~np.isin(latent.observed, response.latent_bounds)
    return replace(
        selection,
        winner=Responding(selection.winner, response),
        members={name: Responding(fit, response) for name, fit in selection.members.items()},
        comparison=summarise(outcomes, y),
        validation=converted(latent),
        latent=latent[informative],
    )
