"""The runs of the simulator that an optimisation has, and the making of more."""

from collections.abc import Callable

import numpy as np

from ...core.numeric import Array
from ...inputs.joint import Inputs
from ..failure.noise_probe import batch_with_repeat, shows_noise


class RunLog:
    """The log holds every run so far: points ``X``, shape (n, d), and outputs ``Y``, shape (n, outputs).

    ``simulate`` maps points to outputs, with NaN for a crash. It is None when there is only a table of ``earlier``
    runs. ``stochastic`` says whether runs at one point scatter, and is None until a repeated run tells.
    """

    def __init__(
        self,
        inputs: Inputs,
        simulate: Callable[[Array], Array] | None,
        earlier: tuple[Array, Array],
        stochastic: bool | None,
    ) -> None:
        self.inputs = inputs
        self.simulate = simulate
        self.stochastic = stochastic
        self.X, self.Y = earlier
        self._earlier_count = len(self.X)
        self._repeated_rows: list[int] = []  # by the probe for noise

    @property
    def spent(self) -> int:
        """This many runs count in the budget."""
        return len(self.X) - self._earlier_count

    @property
    def probe_is_undecided(self) -> bool:
        """Whether runs were repeated to look for noise, but crashes have kept them from telling."""
        return self.stochastic is None and bool(self._repeated_rows)

    def run(self, points: Array) -> Array:
        """Run these points, log them, and return their outputs."""
        assert self.simulate is not None
        Y = self.simulate(points)
        self.X = np.vstack([self.X, points])
        if len(self.Y):
            self.Y = np.vstack([self.Y, Y])
        else:  # the number of outputs was not known until now
            self.Y = Y
        return Y

    def run_probing_noise(self, points: Array) -> None:
        """Run these points, with the last replaced by a repeat, and set ``stochastic`` by what that shows.

        The repeated run is the first of those with the most outputs. If the repeat lacks some of them and the others
        agree, ``stochastic`` stays None, and the next probe takes another run.
        """
        output_counts = np.isfinite(self.Y).sum(axis=1)
        output_counts[self._repeated_rows] = -1
        row = int(output_counts.argmax())
        self._repeated_rows.append(row)
        repeated = self.X[row]

        # A nudge towards the median stays within every bound. An integer or a label cannot be nudged.
        direction = np.zeros(len(repeated))
        for column, law in enumerate(self.inputs.laws.values()):
            if not law.discrete:
                direction[column] = law.median() - repeated[column]

        Y = self.run(batch_with_repeat(points, repeated, direction))
        compared = np.isfinite(self.Y[row])
        if shows_noise(Y[-1], self.Y[row], np.nanstd(self.Y, axis=0)):
            self.stochastic = True
        elif compared.any() and np.isfinite(Y[-1, compared]).all():
            self.stochastic = False
