"""The study's inputs, including the laws (distributions) and copulas that it learns from measurements."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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

_FROM_SAMPLE = ("kde", "empirical", "measured_mean")  # the laws that are made of the sample itself, with no family
# Takes a count and a generator, and returns that many laws, or copulas, that could have given the same measurements.
Redraw = Callable[[int, np.random.Generator], list[Any]]


class MeasuredColumn(NamedTuple):
    """Where an input's measurements came from, and their values."""

    path: Path
    title: str
    values: Array  # (n,), in the file's order; of a censored measurement, its lower bound


@dataclass
class LearntInputs:
    """The joint law of the inputs, with the origin and the uncertainty of the parts that were fitted to data."""

    inputs: Inputs = field(init=False)
    fits: dict[str, dict[str, Result]] = field(default_factory=dict)  # input -> its "fit" and its "parameters"
    sources: dict[str, MeasuredColumn] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    censored: bool = False  # whether any measurement is only a bound
    rounded: list[str] = field(default_factory=list)  # the inputs whose rounding was detected, not stated
    law_redraws: dict[str, Redraw] = field(default_factory=dict)  # by input
    copula_redraws: dict[int, Redraw] = field(default_factory=dict)  # by the copula's place in the list of them

    @property
    def uncertain(self) -> bool:
        """Whether the joint law is itself uncertain, because a part of it was fitted to measurements."""
        return bool(self.law_redraws or self.copula_redraws)

    def calibrated(self, posterior: Inputs, parameters: list[str]) -> "LearntInputs":
        """Return a copy whose joint law is ``posterior``.

        The laws of the calibrated ``parameters``, and any copula that joins one of them, are no longer those of their
        own measurements, and so are no longer redrawn.
        """
        kept = []  # the places of the copulas that the posterior still has
        for place, copula in enumerate(self.inputs.copula or []):
            members = copula.inputs or parameters  # a copula that names no inputs joins them all
            if set(members).isdisjoint(parameters):
                kept.append(place)
        law_redraws = {name: redraw for name, redraw in self.law_redraws.items() if name not in parameters}
        copula_redraws = {kept.index(place): redraw for place, redraw in self.copula_redraws.items() if place in kept}
        after = replace(self, law_redraws=law_redraws, copula_redraws=copula_redraws)
        after.inputs = posterior
        return after

    def plausible(self, count: int, rng: np.random.Generator) -> list[Inputs]:
        """Return ``count`` other joint laws that the same measurements could have come from."""
        drawn_laws = {name: redraw(count, rng) for name, redraw in self.law_redraws.items()}
        drawn_copulas = {place: redraw(count, rng) for place, redraw in self.copula_redraws.items()}
        joint_laws = []
        for k in range(count):
            laws = self.inputs.laws | {name: drawn[k] for name, drawn in drawn_laws.items()}
            blocks = []
            for place, copula in enumerate(self.inputs.copula or []):
                if place in drawn_copulas:
                    blocks.append(drawn_copulas[place][k])
                else:
                    blocks.append(copula)
            joint_laws.append(Inputs(laws, blocks))
        return joint_laws


def read_inputs(entries: Any, copula: Any, base: Path, detect_rounding: bool) -> LearntInputs:
    """Return the inputs that the sections [inputs] and [copula] describe, fitting each entry that names ``data``.

    Paths are relative to ``base``. Without ``detect_rounding``, measurements are exact unless a resolution is stated.
    """
    require(
        isinstance(entries, dict) and entries, "the section [inputs] is missing or empty. List each input with its law."
    )
    learnt = LearntInputs()
    specs = dict(entries)
    units = {}
    for name, entry in entries.items():
        if not isinstance(entry, dict) or "data" not in entry:
            continue
        section = parse(DataInput, entry, f"inputs.{name}")
        if not detect_rounding and section.resolution is None:
            section = section.model_copy(update={"resolution": 0.0})
        with located(f"inputs.{name}"):
            specs[name] = _learn_law(learnt, name, section, base)
        units[name] = section.unit

    blocks = _read_copulas(learnt, copula, list(entries), base)
    learnt.inputs = Inputs.from_dict(specs, blocks)
    learnt.inputs.units.update(units)
    require(len(learnt.inputs.random), "every input is a constant. Give at least one a law.")
    return learnt


def _learn_law(learnt: LearntInputs, name: str, section: DataInput, base: Path) -> Law:
    """Return the law of one measured input, and enter in ``learnt`` where it came from and how to redraw it."""
    require_choice("law for data", section.law, ["auto", *FAMILIES, *_FROM_SAMPLE])
    kde_options = section.model_dump(include={"low", "high", "bandwidth"}, exclude_none=True)
    require(
        section.law == "kde" or not kde_options,
        f'{", ".join(kde_options)} go with law = "kde". To bound another law, use truncate.',
    )
    low, high = _read_measurements(learnt, name, section, base)
    if section.law not in _FROM_SAMPLE:
        return _fit_family(learnt, name, section, Measurements.between(low, high, section.resolution))

    def from_sample(values: Array) -> Law:
        return law_from_dict({"law": section.law, "sample": values, **kde_options, "truncate": section.truncate})

    if section.law == "measured_mean":  # its law already is the uncertainty left by the data
        return from_sample(low)
    learnt.law_redraws[name] = partial(_bootstrap, from_sample, low)
    learnt.notes.append(catalogue.LIGHT_TAILS_OF_INPUT(name=name, law=section.law))
    return from_sample(Measurements.of(low).values)


def _read_measurements(learnt: LearntInputs, name: str, section: DataInput, base: Path) -> tuple[Array, Array]:
    """Return the lower and upper bounds of an input's measurements, sorted, each of shape (n,).

    The two are equal unless a measurement is censored. The column and its warnings are entered in ``learnt``.
    """
    title = str(section.column or name)
    table = open_table(base / section.data, [title], section.dialect)
    column = table.index(title)
    # A row with a no-data code is left out. A cell that was empty from the start stays, to be refused.
    filled = {number for number, cells in table.rows if cells[column] != ""}
    table.without_no_data([column], stated_codes(section.no_data))
    table.leave_out({number for number, cells in table.rows if number in filled and cells[column] == ""})
    require(table.rows, f"{table.source} holds no value of {title}.")

    low, high = table.bounds(title)
    censored = bool(np.any(low != high))
    require(
        not censored or section.law not in _FROM_SAMPLE,
        f'{table.source} has censored values, which the {section.law} law cannot take. Use law = "auto" or a family.',
    )
    table.compare_units({title: section.unit})
    learnt.sources[name] = MeasuredColumn(base / section.data, title, low)
    learnt.censored |= censored
    learnt.notes += table.notes

    order = np.lexsort([high, low])  # so that sorting the file changes nothing
    return low[order], high[order]


def _fit_family(learnt: LearntInputs, name: str, section: DataInput, sample: Measurements) -> Law:
    """Return the stated family, or the best one, fitted to the sample. The fit is entered in ``learnt``."""
    if sample.step and section.resolution is None:
        learnt.rounded.append(name)
    family = None if section.law == "auto" else section.law
    fit = fit_law(sample, family, method=section.method, criterion=section.criterion)
    learnt.fits[name] = {"fit": fit, "parameters": law_uncertainty(sample, fit.family, rng=0)}
    weights = {candidate: row["weight"] for candidate, row in fit.ranking.items()}
    learnt.law_redraws[name] = partial(_draw_laws, sample, weights, section.truncate)
    return truncated(fit.law, section.truncate)


def _draw_laws(
    sample: Measurements, weights: dict[str, float], truncate: Any, count: int, rng: np.random.Generator
) -> list[Law]:
    """Draw ``count`` laws by model averaging: a family by its weight, then parameters from that family's posterior."""
    counts = rng.multinomial(count, list(weights.values()))
    laws = []
    for family, n_laws in zip(weights, counts):
        if not n_laws:
            continue
        draws = law_uncertainty(sample, family, rng=rng).draws
        posterior = np.column_stack(list(draws.values()))  # (draws, parameters)
        for parameters in rng.choice(posterior, n_laws):
            laws.append(truncated(built(family, parameters, len(sample)), truncate))
    return [laws[k] for k in rng.permutation(count)]


def _read_copulas(learnt: LearntInputs, content: Any, input_names: list[str], base: Path) -> list[Any]:
    """Return the tables of [copula] or [[copula]] as a list, with a fitted copula for each that names ``data``."""
    if content is None:
        return []
    if not isinstance(content, list):
        content = [content]
    blocks = []
    for place, block in enumerate(content):
        require(isinstance(block, dict), "copula must be a table, written [copula] or [[copula]].")
        if "data" not in block:
            blocks.append(block)
            continue
        section = parse(DataCopula, block, "copula")
        with located("copula"):
            blocks.append(_learn_copula(learnt, place, section, section.inputs or input_names, base))
    return blocks


def _learn_copula(learnt: LearntInputs, place: int, section: DataCopula, names: list[str], base: Path) -> Any:
    """Return the copula of the inputs ``names`` fitted to their measurements, and enter how to redraw it."""
    titles = []
    for name in names:
        if name in learnt.sources:
            titles.append(learnt.sources[name].title)
        else:
            titles.append(name)
    table = open_table(base / section.data, titles, section.dialect)
    data = table.numbers(titles)
    data = data[np.lexsort(data.T)]  # so that sorting the file changes nothing
    learnt.notes += table.notes
    copula = copulas.fit(data, section.family, inputs=names)

    def refit(rows: Array) -> Any:
        return copulas.fit(rows, copula.family, inputs=names)

    learnt.copula_redraws[place] = partial(_bootstrap, refit, data)
    return copula


def _bootstrap(fit: Callable[[Array], Any], data: Array, count: int, rng: np.random.Generator) -> list[Any]:
    """Return ``count`` results of ``fit``, each on the rows of ``data`` resampled with replacement."""
    fits = []
    for _ in range(count):
        try:
            fits.append(fit(rng.choice(data, len(data))))
        except InputError:  # a resample too degenerate to fit
            fits.append(fit(data))
    return fits
