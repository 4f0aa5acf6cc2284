"""A simulator that is a program, started in a folder of its own for each run."""

from ...core import catalogue
from ...core.errors import InputError
from ...core.notes import Note
from ...inputs.joint import Inputs
from ...simulators.coupling.command import Command, ExternalCode
from ...simulators.outcome import SEED
from .base import Setup, SimulatorKind, require_an_output

_TRIAL_POINTS = 20  # at which the templates are filled in, to see how they write the inputs


class CommandKind(SimulatorKind):
    """A program whose outputs are read from the files that it writes."""

    command: list[str]
    templates: list[str] = []  # filled in with each run's inputs
    files: list[str] = []  # copied into each run's folder
    links: list[str] = []  # linked from each run's folder

    def build(self, setup: Setup) -> ExternalCode:
        """Return the command, checked against the inputs and the disk."""
        command = Command(
            self.command,
            outputs=setup.outputs.specs,
            timeout=setup.timeout,
            base=setup.folder,
            templates=self.templates,
            files=self.files,
            links=self.links,
        )
        code = ExternalCode(command, setup.inputs.names, setup.encoding, setup.inputs.columns.levels)
        setup.notes.extend(_template_notes(code, setup.inputs))
        if not setup.on_cluster:
            code.require_program()
        setup.notes.extend(catalogue.UNLISTED_FILE(word=word) for word in code.unlisted)
        setup.notes.extend(_unused_input_notes(code, setup))
        return code

    def check_outputs(self, setup: Setup) -> None:
        """Refuse an output that does not say where it is written, since a program returns no values."""
        returned = setup.outputs.direct
        if returned:
            raise InputError(
                f"outputs.{returned[0]}: say where the command writes it, with regex, json, column or python."
            )
        require_an_output(setup.outputs)


def _template_notes(code: ExternalCode, inputs: Inputs) -> list[Note]:
    """Return the warnings that the templates give when they are filled in at a few random points."""
    points = [{SEED: 1} | inputs.point(x) for x in inputs.sample(_TRIAL_POINTS, 0).tolist()]
    notes: list[Note] = []
    for template in code.all_templates:
        notes += template.notes(points)
    return notes


def _unused_input_notes(code: ExternalCode, setup: Setup) -> list[Note]:
    """Return a warning if some inputs appear in no template, no word of the command and no formula."""
    used = set(code.used)
    for formula in setup.outputs.formulas.values():
        used.update(formula.used)
    unused = [name for name in setup.inputs.names if name not in used]
    if not unused:
        return []
    return [catalogue.UNUSED_INPUTS(listed=", ".join(unused))]
