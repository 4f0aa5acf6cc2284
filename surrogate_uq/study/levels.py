"""Designs on coarse levels, which are cheaper and less accurate versions of the simulator.

The design's ``runs`` is then a budget, counted in runs of the full, or *fine*, simulator. A *pilot* of a few points is
run on every level. It shows what each level costs, and its *agreement* ρ²: its squared correlation with the fine runs.
From these the budget is split among the levels, and each one's design is run.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..core.errors import StudyError
from ..core.numeric import Array, first_occurrences, varies
from ..design.plans import extend_design, fitting_rows
from ..simulators.campaign import Campaign
from ..simulators.curves.curve import at_positions
from ..simulators.outcome import digest
from ..simulators.run_table import RunTable
from ..simulators.store.database import Run
from .context import Context, Level
from .file.study import CoarseLevel, Study

# These limits on the split are rules of thumb, not derived values.
_LEAST_SHARE = 0.1  # of the budget, for all the coarse levels together
_MOST_SHARE = 0.4
_RUNS_PER_INPUT = 50  # beyond this many runs for each input, or _MOST_RUNS in all, a coarse surrogate gains little
_MOST_RUNS = 600
_TOO_DEAR = 0.5  # a level that costs this share of a fine run, or more, gets only the pilot
_LEAST_COST = 1e-4  # that timing may give a level
_MOST_RANK_AGREEMENT = 0.9  # the most that a correlation of ranks counts for
_GOOD_AGREEMENT = 0.99  # assumed for the plan that is shown before the pilot
_PILOT_ROWS = 10  # of a table of fine runs, which serve as the pilot when no fine run is made


class _Pilot(NamedTuple):
    """The fine runs with which each level is compared."""

    X: Array  # (n, d), as they were asked for: a deck may have rounded them
    table: RunTable
    runs: list[Run]  # with their durations; empty if the pilot comes from the user's table


class _Split(NamedTuple):
    """How the budget is shared. The store keeps it as a list, in this order."""

    costs: list[float]  # of one run on each level, as a share of a fine run's
    fine_runs: int
    coarse_runs: list[int]  # on each level


def pilot_size(study: Study) -> int:
    """Return the pilot's number of points: a quarter of the budget, or d + 3 if that is more, but at most half."""
    wanted = max(len(study.inputs.random) + 3, study.design_runs // 4)
    return min(wanted, study.design_runs // 2)


def _planned_split(study: Study, costs: list[float], agreements: list[float]) -> _Split:
    """Return the number of runs on each level. The fine level gets what the coarse ones leave of the budget."""
    counts = []
    for level, cost, agreement in zip(study.levels, costs, agreements):
        if level.section.table:
            counts.append(0)
        elif level.section.runs:
            counts.append(level.section.runs)
        else:
            counts.append(_coarse_run_count(study, cost, agreement))
    fine_runs = max(study.design_runs - _in_fine_runs(counts, costs), pilot_size(study))
    return _Split(costs, fine_runs, counts)


def _coarse_run_count(study: Study, cost: float, agreement: float) -> int:
    """Return how many runs a level gets when its section does not say.

    As a control variate, it is best run √(ρ² / (cost (1 − ρ²))) times for each fine run: Peherstorfer, Willcox and
    Gunzburger (2016), "Optimal model management for multifidelity Monte Carlo estimation".
    """
    budget = study.design_runs
    most = min(_RUNS_PER_INPUT * len(study.inputs.random), _MOST_RUNS)
    if not budget:  # the fine runs are all in a table, so there is nothing to share
        return most
    if not 0 < cost < _TOO_DEAR:
        return pilot_size(study)
    coarse_over_fine = np.sqrt(cost * agreement / max(1 - agreement, 1e-9))  # in spending: that ratio times the cost
    share = np.clip(coarse_over_fine / (1 + coarse_over_fine), _LEAST_SHARE, _MOST_SHARE) / len(study.levels)
    count = min(int(share * budget / cost), most)
    return max(count, pilot_size(study))


def _in_fine_runs(counts: list[int], costs: list[float]) -> int:
    """Return what these numbers of coarse runs cost, rounded up to whole fine runs."""
    return int(np.ceil(np.dot(counts, costs) - 1e-9))  # rounding error must not add a run


def _split_before_pilot(study: Study, agreement: float) -> _Split:
    """Return the split at the stated costs, if every level had this agreement."""
    costs = [level.section.cost or 0.0 for level in study.levels]
    return _planned_split(study, costs, [agreement] * len(costs))


def most_design_runs(study: Study) -> int:
    """Return the most that the designs can cost, in fine runs. A level's own ``runs`` can take it beyond the budget."""
    split = _split_before_pilot(study, _GOOD_AGREEMENT)
    return max(study.design_runs, split.fine_runs + _in_fine_runs(split.coarse_runs, split.costs))


def plan_in_words(study: Study) -> str:
    """Return a sentence on how the budget will be split, as far as that is known before the pilot."""
    n_pilot = pilot_size(study)
    if not all(level.section.cost or level.section.table for level in study.levels):
        return (
            f"Levels: a pilot of {n_pilot} runs on each measures the costs; the {study.design_runs} full runs are then "
            "shared out."
        )

    def in_words(agreement: float) -> str:
        split = _split_before_pilot(study, agreement)
        return f"{split.fine_runs} fine and {' + '.join(map(str, split.coarse_runs))} coarse"

    good = in_words(_GOOD_AGREEMENT)
    poor = in_words(0.0)
    return f"Levels: after a pilot of {n_pilot} runs on each, {good} runs if they agree well, or {poor} if not."


def with_design_runs(context: Context, runs: int) -> Context:
    """Return the context with a design that adds ``runs`` to the table's. A study of a table alone is left as it is."""
    study = context.study
    if not study.design_runs and not study.design.budget:
        return context
    design = study.design.model_copy(update={"runs": len(study.table) + runs})
    return replace(context, study=replace(study, design=design))


def opened_levels(context: Context) -> list[Level]:
    """Return the study's coarse levels, each with its campaign if it can be run. No run is made."""
    study = context.study
    if not study.levels:  # the store's note stays as it is, since an adaptive design may be keyed by it
        return []
    levels = []
    for number, coarse in enumerate(study.levels, 1):
        name = f"coarse {number}"
        campaign = None
        if coarse.study.has_simulator:
            campaign = _open_campaign(context.campaign, coarse, name)
        settings = np.array([coarse.section.set.get(key, np.nan) for key in study.inputs.names], float)
        cost = coarse.section.cost or 0.0
        levels.append(Level(name, coarse.study.inputs, campaign, coarse.study.table, cost, settings))
    context.campaign.store.set_note("current levels", [level.campaign.version for level in levels if level.campaign])
    return levels


def _open_campaign(fine: Campaign, coarse: CoarseLevel, name: str) -> Campaign:
    """Return a coarse level's campaign in the fine one's store, with its earlier runs filed under ``name``."""
    section, study = coarse
    constants = dict(section.set)
    for key, value in section.set.items():
        if value == int(value):  # 8 and 8.0 must give the same digest
            constants[key] = int(value)
    lineage = digest(constants, section.model_dump(include={"command", "python", "templates"}))
    campaign = Campaign(fine.store, study.code, study.outputs, study.inputs, fine.policy, digest(constants), lineage)

    # A stage is like "coarse 1" or "coarse 1: adaptive", and the level's place in the study file may have changed.
    moved = []
    for run in campaign.runs:
        old_name, colon, step = run.stage.partition(":")
        if old_name != name:
            run.stage = name + colon + step
            moved.append(run)
    fine.store.save(moved)
    return campaign


def with_coarse_runs(context: Context) -> Context:
    """Return the context with its coarse levels run, and with the study's design cut down to the fine runs' share."""
    study = context.study
    levels = context.opened_levels
    pilot = _run_fine_pilot(context)
    split = _split_budget(context, levels, pilot)
    fine = with_design_runs(context, split.fine_runs)
    if study.outputs.grids:  # the whole design may choose other grids than the pilot did
        fine.campaign.table(fine.campaign.run(fine.design_points(), "design"))
        for level in levels:
            _share_grids(study, level)

    # The designs are nested where they can be: each level starts from the points of the one before it.
    X = np.vstack([study.table.X, fine.design_points()])
    finished = []
    for level, coarse, cost, count in zip(levels, study.levels, split.costs, split.coarse_runs):
        table = _on_fine_grids(level.table, coarse.study, study)
        if level.campaign:
            X = _coarse_design(fine, level, count, pilot.X, X)
            runs = level.campaign.run(level.placed(np.vstack([pilot.X, X])), level.name)
            table = level.campaign.table(runs)
            table = table[first_occurrences(table.numbers)]
        finished.append(replace(level, table=table, cost=cost))
    return replace(fine, levels=finished)


def _run_fine_pilot(context: Context) -> _Pilot:
    """Run the first points of the fine design; or if there is none, take the first rows of the table."""
    size = pilot_size(context.study)
    X = with_design_runs(context, size).design_points()[:size]
    runs = context.campaign.run(X, "design")
    if len(X):
        return _Pilot(X, context.campaign.table(runs), runs)
    table = context.study.table[:_PILOT_ROWS]
    return _Pilot(table.X, table, runs)


def _split_budget(context: Context, levels: Sequence[Level], pilot: _Pilot) -> _Split:
    """Run the pilot on each coarse level, and return the split of the budget.

    Timings differ from one day to the next, so the first split is stored, and stands.
    """
    study = context.study
    store = context.campaign.store
    sections = [coarse.section.model_dump() for coarse in study.levels]
    key = "levels " + context.key(context.campaign.version, study.design_runs, sections, store.note("current levels"))

    costs = []
    agreements = []
    for level in levels:
        if level.campaign is None:
            costs.append(level.cost)
            agreements.append(0.0)
            continue
        _share_grids(study, level)
        try:
            runs = level.campaign.run(level.placed(pilot.X), level.name)
        except StudyError as error:
            raise StudyError(f"{level.name}: {error}") from None
        costs.append(level.cost or _timed_cost(runs, pilot.runs))
        agreements.append(_agreement(pilot.table, level.campaign.table(runs)))

    stored = store.note(key)
    if stored:
        return _Split(*stored)
    split = _planned_split(study, costs, agreements)
    store.set_note(key, list(split))
    return split


def _share_grids(fine: Study, level: Level) -> None:
    """Have a level's new runs put their curves on the same grids as the fine runs'."""
    if level.campaign:
        level.campaign.outputs.grids |= fine.outputs.grids


def _timed_cost(coarse: Sequence[Run], fine: Sequence[Run]) -> float:
    """Return the ratio of the runs' median durations, or 0 if one of them is not known."""
    if not coarse or not fine:
        return 0.0
    coarse_seconds = np.median([run.seconds for run in coarse])
    fine_seconds = np.median([run.seconds for run in fine])
    if not coarse_seconds or not fine_seconds:
        return 0.0
    return float(np.clip(coarse_seconds / fine_seconds, _LEAST_COST, 1))


def _agreement(fine: RunTable, coarse: RunTable) -> float:
    """Return the squared correlation of two levels at the same points, averaged over the outputs.

    That of the ranks is used where it is higher, since the levels may be linked by a curve and not by a line.
    """
    by_output = []
    for name in fine.outputs:
        good = fine.has(name) & coarse.has(name)
        if good.sum() <= 2:  # two points always lie on a line
            continue
        fine_values = _centred(fine.outputs[name][good])
        coarse_values = _centred(coarse.outputs[name][good])
        if varies(fine_values) and varies(coarse_values):
            of_values = stats.pearsonr(fine_values, coarse_values).statistic ** 2
            of_ranks = stats.spearmanr(fine_values, coarse_values).statistic ** 2
            by_output.append(max(of_values, min(of_ranks, _MOST_RANK_AGREEMENT)))
    if not by_output:
        return 0.0
    return float(np.mean(by_output))


def _centred(y: Array) -> Array:
    """Return an output less its mean over the runs, flattened so that a curve's positions are pooled."""
    return (y - y.mean(axis=0)).ravel()


def _coarse_design(context: Context, level: Level, count: int, pilot_points: Array, finer_points: Array) -> Array:
    """Return the ``count`` points of a level's design, of shape (count, d), and keep them in the store.

    A new design starts from the level's own earlier runs if any suit, and otherwise from ``finer_points``, the design
    of the level before it. Further points fill the space between them.
    """
    assert level.campaign is not None
    study = context.study
    space = study.design.space
    first = _reusable_points(context, level, count, pilot_points)
    if len(first) <= len(pilot_points):
        first = finer_points[:count]

    def following(kept: Array) -> Array:
        start = kept if len(kept) else first
        filling = start[:0]
        if count > len(start):
            filling = extend_design(context.inputs, start, count - len(start), space=space, rng=study.rng("coarse"))
        return np.vstack([start[len(kept) :], filling])

    key = "coarse design " + context.key(level.campaign.version, space)
    return context.kept_points(key, count, following)[:count]


def _reusable_points(context: Context, level: Level, count: int, pilot_points: Array) -> Array:
    """Return at most ``count`` points: the pilot's, then those of the level's earlier runs that suit today's laws."""
    assert level.campaign is not None
    earlier = context.points_of([run for run in level.campaign.runs if run.stage == level.name])
    suitable = earlier[fitting_rows(level.inputs, earlier, count, context.study.design.space)]
    X = np.vstack([pilot_points, level.with_constants_of(context.inputs, suitable)])
    return X[first_occurrences(X)][:count]


def _on_fine_grids(table: RunTable, coarse: Study, fine: Study) -> RunTable:
    """Return a coarse level's table with its curves interpolated to the fine runs' positions."""
    moved = {}
    for name, grid in coarse.outputs.grids.items():
        if len(table) and name in fine.outputs.grids:
            positions = fine.outputs.grids[name].positions
            moved[name] = at_positions(table.outputs[name], grid.positions, positions, f"the coarse {name}")
    return replace(table, outputs=table.outputs | moved)
