"""The registry of the kinds of simulator, by the key under [simulator] that chooses each."""

from .base import SimulatorKind
from .command import CommandKind
from .function import FunctionKind
from .manual import ManualKind

KINDS: dict[str, type[SimulatorKind]] = {
    "command": CommandKind,
    "python": FunctionKind,
    "manual": ManualKind,
}
