"""What stands for the simulator in a study that has no [simulator] section."""

from ...core.errors import InputError
from .base import Setup, SimulatorKind, refuse_outputs_from_files


class NoSimulator(SimulatorKind):
    """Each output is a formula, or comes from a table of earlier runs. No key chooses it, so it is not registered."""

    starts_runs = False

    def build(self, setup: Setup) -> None:
        return None

    def check_outputs(self, setup: Setup) -> None:
        """Take from the table every output that a simulator would give, or refuse them if there is no table."""
        outputs = setup.outputs
        if setup.has_table:
            outputs.direct = [*outputs.direct, *outputs.readers]
            outputs.readers = {}
            return
        refuse_outputs_from_files(outputs)
        if outputs.direct:
            raise InputError(
                f"outputs.{outputs.direct[0]} has no source. Give it a formula, or add [simulator] or a table under "
                "[design]."
            )
