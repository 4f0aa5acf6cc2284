"""What a study leaves in its store so that results can be taken in without the study file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...inputs.laws.law import Law
from ...simulators.store.database import Store
from ..file.study import Study

WANTED = "wanted.csv"  # the table of the runs that are asked for, in the results folder
_NOTE = "manual"
_TAIL = 0.01  # an input's spread is the width of its law without this probability at each end
_CONSTANT_SPREAD = 0.2  # a constant has no width, so this share of its value stands for one


@dataclass(frozen=True)
class Layout:
    """The columns that a table of results should have. The fields are the keys of a note in the store."""

    inputs: list[str]
    outputs: list[str]  # those that the user gives, and not the formulas
    optional: list[str]  # the outputs that a good run may lack
    spreads: list[float]  # of each input: the scale on which a row is near to a point that was asked for
    units: dict[str, str]
    levels: Mapping[str, Sequence[Any]]  # the labels of each input that is a category

    @property
    def names(self) -> list[str]:
        return [*self.inputs, *self.outputs]

    @classmethod
    def of(cls, study: Study) -> "Layout":
        """Return the layout of a study's runs."""
        outputs = study.outputs.direct
        return cls(
            inputs=study.inputs.names,
            outputs=outputs,
            optional=sorted(study.outputs.optional),
            spreads=[_spread(law) for law in study.inputs.laws.values()],
            units=study.inputs.units | {name: study.units[name] for name in outputs},
            levels=study.inputs.columns.levels,
        )

    @classmethod
    def load(cls, store: Store) -> "Layout | None":
        """Return the stored layout, or None if the folder has never asked for runs."""
        note = store.note(_NOTE)
        if not note:
            return None
        return cls(
            inputs=note["inputs"],
            outputs=note["outputs"],
            optional=note.get("optional", []),  # earlier releases stored neither this nor the levels
            spreads=note["spreads"],
            units=note["units"],
            levels=note.get("levels", {}),
        )

    def save(self, store: Store) -> None:
        store.set_note(_NOTE, vars(self))


def _spread(law: Law) -> float:
    """Return a positive scale for the values of an input."""
    width = float(law.isf(_TAIL) - law.ppf(_TAIL))
    if width:
        return width
    return abs(law.median()) * _CONSTANT_SPREAD or 1e-300  # distances are divided by it
