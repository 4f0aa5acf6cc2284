"""What an analysis must provide to be part of a study."""

from collections.abc import Mapping
from typing import ClassVar, Literal

from ...core.errors import require, require_choice
from ...core.results import Result
from ..context import Context
from ..file.schema import Section
from ..file.study import Study
from ..results.presentation import Presentation

On = Literal["surrogate", "simulator"]  # what an analysis evaluates


class Stage(Section):
    """An analysis as a section of a study file. Its fields are the section's keys.

    A subclass sets ``label``, writes ``run``, and is listed in ``registry.STAGES``. Its results are then in the
    summary, in results.json and in the report. The key ``output`` limits it to one output.

    Attributes
    ----------
    label : str
        Its name in messages, as in "The Wilks bound of y could not be computed".
    many : bool
        Whether the section may be repeated, written [[section]]. Its results then form a list.
    by_default : bool
        Whether it is made even if the study file has no such section.
    takes_curves : bool
        Whether it can analyse an output that is a curve or a field.
    presentation : mapping
        How its results are titled and summarised, by their keys. A key that is left out has the defaults.
    """

    output: str | None = None

    label: ClassVar[str]
    many: ClassVar[bool] = False
    by_default: ClassVar[bool] = False
    takes_curves: ClassVar[bool] = False
    presentation: ClassVar[Mapping[str, Presentation]] = {}

    def outputs(self, study: Study) -> list[str]:
        """Return the names of the outputs to analyse: the one that the section names, or else all that it can take."""
        possible = [name for name in study.outputs.names if self.takes_curves or not study.outputs.is_curve(name)]
        if self.output is None:
            return possible
        require_choice("output", self.output, study.outputs.names)
        require(
            self.output in possible,
            f'this needs one number. Derive one, as in {{ curve = "{self.output}", reduce = "max" }}.',
        )
        return [self.output]

    def check(self, study: Study) -> None:
        """Refuse bad settings before any run is made."""

    @property
    def takes_differences(self) -> bool:
        """Whether it compares runs at nearby points, which a stochastic simulator's noise would swamp."""
        return False

    def most_runs(self, study: Study) -> int:
        """Return the most simulator runs that it will make. If any, it is made before the surrogates are fitted."""
        return 0

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        """Return what ``run`` would give under the priors, as far as that costs no run."""
        return {}

    def run(self, context: Context, output: str) -> dict[str, Result]:
        """Analyse one output, and return the results by their keys in results.json."""
        raise NotImplementedError


def require_simulator(study: Study, on: str = "simulator") -> None:
    """Refuse an analysis ``on`` the simulator in a study that cannot make runs."""
    if on == "simulator":
        require(study.can_run, "this needs new runs of the simulator, and the study only has a table.")


def is_paid(stage: Stage, study: Study, on: str) -> bool:
    """Whether each point costs a run. It does not on a surrogate, or if the outputs are formulas of the inputs."""
    return on == "simulator" and not all(map(study.is_free, stage.outputs(study)))
