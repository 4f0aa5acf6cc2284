"""A simulator that is a Python function."""

from ...simulators.coupling.function import FileFunction
from .base import Setup, SimulatorKind


class FunctionKind(SimulatorKind):
    """A function that takes the inputs as keywords, and returns the outputs."""

    python: str  # written file.py:function

    def build(self, setup: Setup) -> FileFunction:
        """Return the function, after checking that it loads and takes the inputs."""
        code = FileFunction(self.python, setup.folder, setup.inputs.names, setup.timeout)
        if not setup.on_cluster:
            code.require_program()
        return code
