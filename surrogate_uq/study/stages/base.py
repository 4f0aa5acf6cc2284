"""What an analysis must provide to be part of a study."""

from typing import ClassVar, Literal

from ...core.errors import require, require_choice
from ...core.results import Result
from ..context import Context
from ..file.schema import Section
from ..file.study import Study

On = Literal["surrogate", "simulator"]


class Stage(Section):
    """Its fields are the keys of its section. ``output`` limits it to one output."""

    output: str | None = None

    many: ClassVar[bool] = False  # written [[section]], and its results form a list
    by_default: ClassVar[bool] = False
    takes_curves: ClassVar[bool] = False
    label: ClassVar[str]

    def outputs(self, study: Study) -> list[str]:
        if self.output is not None:
            require_choice("output", self.output, study.outputs.names)
            refused = study.outputs.is_curve(self.output) and not self.takes_curves
            require(
                not refused, f'this needs one number. Derive one, as in {{ curve = "{self.output}", reduce = "max" }}.'
            )
        every = [name for name in study.outputs.names if self.takes_curves or not study.outputs.is_curve(name)]
        return every if self.output is None else [self.output]

    def check(self, study: Study) -> None:
        """Refuse bad settings before any run is made."""

    @property
    def takes_differences(self) -> bool:
        """Whether it compares runs at nearby points, which a stochastic simulator's noise would swamp."""
        return False

    def most_runs(self, study: Study) -> int:
        """The most simulator runs that it will make. If any, it is made before the surrogates are fitted."""
        return 0

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        """The same results under the priors, where they cost no run."""
        return {}

    def run(self, context: Context, output: str) -> dict[str, Result]:
        """Results by their key in results.json."""
        raise NotImplementedError


def require_simulator(study: Study, on: str = "simulator") -> None:
    require(on != "simulator" or study.can_run, "this needs new runs of the simulator, and the study only has a table.")


def is_paid(stage: Stage, study: Study, on: str) -> bool:
    return on == "simulator" and not all(map(study.is_free, stage.outputs(study)))
