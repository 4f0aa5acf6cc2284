"""What a kind of simulator must provide to be part of a study."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

from ...core.errors import InputError, require
from ...core.notes import Note
from ...inputs.joint import Inputs
from ...simulators.outcome import Code
from ...simulators.outputs.definitions import Outputs
from ..file.schema import Section

# What makes a study's runs: a ``Code``; ``MANUAL`` if the user makes them; or None if there is no simulator.
Runner = Code | Literal["manual"] | None


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The parts of a study that its kind of simulator may need."""

    folder: Path  # the study file's, to which its paths are relative
    inputs: Inputs
    outputs: Outputs
    timeout: float | None  # of one run, in seconds
    encoding: str | None  # of the user's text files, if it is stated
    on_cluster: bool  # if so, the solver may be installed only on the nodes
    has_table: bool  # whether the study names a table of earlier runs
    notes: list[Note]  # the study's warnings, to which a kind may add


class SimulatorKind(Section):
    """A way to make runs. Its fields are its own keys under [simulator].

    One field has the name under which the class is registered, and a study chooses the kind by giving that key. The
    keys that every kind takes, such as ``timeout`` and ``workers``, are in ``SimulatorSection``.
    """

    starts_runs: ClassVar[bool] = True  # the study starts the runs itself, so it can time, repeat and distribute them
    by_hand: ClassVar[bool] = False  # the study lists the runs that it wants, and the user makes them

    def build(self, setup: Setup) -> Runner:
        """Return what makes the runs. Raise ``InputError`` for any fault that shows before a run is made."""
        raise NotImplementedError

    def check_outputs(self, setup: Setup) -> None:
        """Refuse outputs that this kind cannot give. By default a run returns them by name, and leaves no files."""
        refuse_outputs_from_files(setup.outputs)
        require_an_output(setup.outputs)


def refuse_outputs_from_files(outputs: Outputs) -> None:
    """Raise ``InputError`` if an output is to be read from a file that a run writes."""
    from_files = list(outputs.readers)
    if from_files:
        raise InputError(f"outputs.{from_files[0]} is read from a run folder, which needs command under [simulator].")


def require_an_output(outputs: Outputs) -> None:
    """Raise ``InputError`` if no output comes from the simulator."""
    require(outputs.direct or outputs.readers, "every output is a formula. Remove [simulator], or add an output of it.")
