"""The study's inputs, including the laws and copulas that it learns from measurements."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, located, require, require_choice
from ...core.no_data import stated_codes
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Result
from ...inputs import copulas
from ...inputs.fitting.families import FAMILIES
from ...inputs.fitting.measurements import Measurements
from ...inputs.fitting.parameters import law_uncertainty
from ...inputs.fitting.ranking import built, fit_law
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from ...inputs.laws.registry import law_from_dict, truncated
from ...tables.reading import open_table
from .schema import DataCopula, DataInput, parse

_FROM_SAMPLE = ("kde", "empirical", "measured_mean")
Redraw = Callable[[int, np.random.Generator], list[Any]]  # count -> plausible laws, or copulas


@dataclass
class LearntInputs:
    inputs: Inputs = field(init=False)
    fits: dict[str, dict[str, Result]] = field(default_factory=dict)
    sources: dict[str, tuple[Path, str, Array]] = field(default_factory=dict)  # file, column, measurements
    notes: list[Note] = field(default_factory=list)
    censored: bool = False
    rounded: list[str] = field(default_factory=list)  # the inputs whose rounding was detected, not stated
    law_redraws: dict[str, Redraw] = field(default_factory=dict)
    copula_redraws: dict[int, Redraw] = field(default_factory=dict)

    @property
    def uncertain(self) -> bool:
        return bool(self.law_redraws or self.copula_redraws)

    def calibrated(self, posterior: Inputs, parameters: list[str]) -> "LearntInputs":
        """The parameters' laws, and any copula among them, are no longer those of their own measurements."""
        kept = [
            j
            for j, copula in enumerate(self.inputs.copula or [])
            if not set(copula.inputs or parameters) & set(parameters)
        ]
        after = replace(
            self,
            law_redraws={name: redraw for name, redraw in self.law_redraws.items() if name not in parameters},
            copula_redraws={kept.index(j): redraw for j, redraw in self.copula_redraws.items() if j in kept},
        )
        after.inputs = posterior
        return after

    def plausible(self, count: int, rng: np.random.Generator) -> list[Inputs]:
        """Other joint laws that the same measurements could have come from."""
        margins = {name: redraw(count, rng) for name, redraw in self.law_redraws.items()}
        blocks = {place: redraw(count, rng) for place, redraw in self.copula_redraws.items()}
        joints = []
        for k in range(count):
            chosen = [blocks[j][k] if j in blocks else copula for j, copula in enumerate(self.inputs.copula or [])]
            joints.append(Inputs(self.inputs.laws | {name: drawn[k] for name, drawn in margins.items()}, chosen))
        return joints


def read_inputs(entries: Any, copula: Any, base: Path, detect_rounding: bool) -> LearntInputs:
    require(
        isinstance(entries, dict) and entries, "the section [inputs] is missing or empty. List each input with its law."
    )
    learnt, specs, units = LearntInputs(), dict(entries), {}
    for name, entry in entries.items():
        if isinstance(entry, dict) and "data" in entry:
            source = parse(DataInput, entry, f"inputs.{name}")
            if not detect_rounding and source.resolution is None:
                source = source.model_copy(update={"resolution": 0.0})
            with located(f"inputs.{name}"):
                specs[name], units[name] = _learn_law(learnt, name, source, base), source.unit
    blocks = [] if copula is None else list(copula) if isinstance(copula, list) else [copula]
    for place, block in enumerate(blocks):
        require(isinstance(block, dict), "copula must be a table, written [copula] or [[copula]].")
        if "data" in block:
            table = parse(DataCopula, block, "copula")
            with located("copula"):
                blocks[place] = _learn_copula(learnt, place, table, table.inputs or list(entries), base)
    learnt.inputs = Inputs.from_dict(specs, blocks)
    learnt.inputs.units.update(units)
    require(len(learnt.inputs.random), "every input is a constant. Give at least one a law.")
    return learnt


def _learn_law(learnt: LearntInputs, name: str, source: DataInput, base: Path) -> Law:
    require_choice("law for data", source.law, ["auto", *FAMILIES, *_FROM_SAMPLE])
    options = source.model_dump(include={"low", "high", "bandwidth"}, exclude_none=True)
    require(
        source.law == "kde" or not options,
        f'{", ".join(options)} go with law = "kde". To bound another law, use truncate.',
    )
    column = str(source.column or name)
    table = open_table(base / source.data, [column], source.dialect)
    place = table.index(column)
    filled = {number for number, cells in table.rows if cells[place] != ""}
    table.without_no_data([place], stated_codes(source.no_data))
    table.leave_out({number for number, cells in table.rows if number in filled and cells[place] == ""})
    require(table.rows, f"{table.source} holds no value of {column}.")
    low, high = table.bounds(column)
    censored = bool(np.any(low != high))
    require(
        not censored or source.law not in _FROM_SAMPLE,
        f'{table.source} has censored values, which the {source.law} law cannot take. Use law = "auto" or a family.',
    )
    table.compare_units({column: source.unit})
    learnt.sources[name] = (base / source.data, column, low)
    learnt.censored |= censored
    order = np.lexsort([high, low])  # so that sorting the file changes nothing
    low, high = low[order], high[order]
    learnt.notes += table.notes

    def from_sample(values: Array) -> Law:
        return law_from_dict({"law": source.law, "sample": values, **options, "truncate": source.truncate})

    if source.law == "measured_mean":  # its law already is the uncertainty left by the data
        return from_sample(low)
    if source.law in _FROM_SAMPLE:
        learnt.law_redraws[name] = lambda count, rng: _resampled(from_sample, low, count, rng)
        learnt.notes.append(catalogue.LIGHT_TAILS_OF_INPUT(name=name, law=source.law))
        return from_sample(Measurements.of(low).values)
    sample = Measurements.between(low, high, source.resolution)
    learnt.rounded += [name] if sample.step and source.resolution is None else []
    fit = fit_law(
        sample, None if source.law == "auto" else source.law, method=source.method, criterion=source.criterion
    )
    learnt.fits[name] = {"fit": fit, "parameters": law_uncertainty(sample, fit.family, rng=0)}
    law = truncated(fit.law, source.truncate)

    def redraw(count: int, rng: np.random.Generator) -> list[Law]:
        """Families in proportion to their weights, and parameters from each one's posterior."""
        drawn = []
        for family, share in zip(fit.ranking, rng.multinomial(count, [row["weight"] for row in fit.ranking.values()])):
            if share:
                posterior = np.column_stack(list(law_uncertainty(sample, family, rng=rng).draws.values()))
                drawn += [
                    truncated(built(family, row, len(sample)), source.truncate) for row in rng.choice(posterior, share)
                ]
        return [drawn[k] for k in rng.permutation(count)]

    learnt.law_redraws[name] = redraw
    return law


def _learn_copula(learnt: LearntInputs, place: int, source: DataCopula, names: list[str], base: Path) -> Any:
    columns = [learnt.sources[name][1] if name in learnt.sources else name for name in names]
    table = open_table(base / source.data, columns, source.dialect)
    data = table.numbers(columns)
    data = data[np.lexsort(data.T)]
    learnt.notes += table.notes
    copula = copulas.fit(data, source.family, inputs=names)
    learnt.copula_redraws[place] = lambda count, rng: _resampled(
        lambda rows: copulas.fit(rows, copula.family, inputs=names), data, count, rng
    )
    return copula


def _resampled(build: Callable[[Array], Any], data: Array, count: int, rng: np.random.Generator) -> list[Any]:
    built_so_far: list[Any] = []
    while len(built_so_far) < count:
        try:
            built_so_far.append(build(rng.choice(data, len(data))))
        except InputError:  # a resample too degenerate to fit
            built_so_far.append(build(data))
    return built_so_far
