"""Coarser codes: a pilot on all the levels, then the design's budget split among them."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..core.errors import StudyError
from ..core.numeric import Array, first_occurrences, varies
from ..design.plans import extend_design, fitting_rows
from ..inputs.joint import Inputs
from ..simulators.campaign import Campaign
from ..simulators.curves.curve import at_positions
from ..simulators.outcome import digest
from ..simulators.run_table import RunTable
from .context import Context, Level
from .file.study import Study

_SHARES = 0.1, 0.4  # of the budget, the least and the most for all the coarse levels
_RUNS_PER_INPUT, _MOST_RUNS = 50, 600  # beyond these a coarse code's surrogate gains little


def opened_levels(context: Context) -> list[Level]:
    study, campaign, levels = context.study, context.campaign, []
    for number, (section, level) in enumerate(study.levels, 1):
        constants = {name: int(value) if value == int(value) else value for name, value in section.set.items()}
        lineage = digest(constants, section.model_dump(include={"command", "python", "templates"}))
        own = level.code and Campaign(
            campaign.store, level.code, level.outputs, level.inputs, campaign.policy, digest(constants), lineage
        )
        if own:  # its place in the study file may have changed
            moved = [run for run in own.runs if run.stage.partition(":")[0] != f"coarse {number}"]
            for run in moved:
                run.stage = "".join([f"coarse {number}", *run.stage.partition(":")[1:]])
            campaign.store.save(moved)
        levels.append(
            Level(
                f"coarse {number}",
                level.inputs,
                own or None,
                level.table,
                section.cost or 0.0,
                np.array([section.set.get(name, np.nan) for name in study.inputs.names], float),
            )
        )
    campaign.store.set_note("current levels", [level.campaign.version for level in levels if level.campaign])
    return levels


def pilot_size(study: Study) -> int:
    return min(max(len(study.inputs.random) + 3, study.design_runs // 4), study.design_runs // 2)


def planned_runs(study: Study, costs: list[float], agreements: list[float]) -> tuple[int, list[int]]:
    """The fine runs, and each level's: √(ρ² / (cost (1 − ρ²))) times as many, as for a control variate."""
    budget, counts = study.design_runs, []
    most = min(_RUNS_PER_INPUT * len(study.inputs.random), _MOST_RUNS)
    for (section, _), cost, agreement in zip(study.levels, costs, agreements):
        spending = np.sqrt(cost * agreement / max(1 - agreement, 1e-9))
        share = np.clip(spending / (1 + spending), *_SHARES) / len(costs)
        wanted = max(min(int(share * budget / cost), most) if 0 < cost < 0.5 and budget else 0, pilot_size(study))
        counts.append(0 if section.table else section.runs or (wanted if budget else most))
    return max(budget - int(np.ceil(np.dot(counts, costs) - 1e-9)), pilot_size(study)), counts


def most_design_runs(study: Study) -> int:
    """In full runs. A level's own ``runs`` can take it beyond the design's."""
    costs = [section.cost or 0.0 for section, _ in study.levels]
    fine, counts = planned_runs(study, costs, [0.99] * len(costs))
    return max(study.design_runs, fine + int(np.ceil(np.dot(counts, costs) - 1e-9)))


def plan_in_words(study: Study) -> str:
    costs = [section.cost or 0.0 for section, _ in study.levels]
    if not all(section.cost or section.table for section, _ in study.levels):
        return (
            f"Levels: a pilot of {pilot_size(study)} runs on each measures the costs; the {study.design_runs} full "
            "runs are then shared out."
        )
    plans = [planned_runs(study, costs, [agreement] * len(costs)) for agreement in (0.99, 0.0)]
    good, poor = (f"{fine} fine and {' + '.join(map(str, counts))} coarse" for fine, counts in plans)
    return (
        f"Levels: after a pilot of {pilot_size(study)} runs on each, {good} runs if they agree well, or {poor} if not."
    )


def with_design_runs(context: Context, runs: int) -> Context:
    """A study that has only a table keeps it as its design."""
    study = context.study
    design = study.design.model_copy(update={"runs": len(study.table) + runs})
    return (
        replace(context, study=replace(study, design=design)) if study.design_runs or study.design.budget else context
    )


def designed(context: Context) -> Context:
    """With its levels run, and the study's design cut down to the fine runs' share."""
    study, campaign, levels, inputs = context.study, context.campaign, opened_levels(context), context.inputs

    X = with_design_runs(context, pilot_size(study)).design_points()[: pilot_size(study)]
    fine = campaign.run(X, "design")
    pilot = campaign.table(fine) if len(X) else study.table[:10]
    piloted = X if len(X) else pilot.X  # as they were asked for: a deck may have rounded them
    key = "levels " + context.key(
        campaign.version,
        study.design_runs,
        [section.model_dump() for section, _ in study.levels],
        campaign.store.note("current levels"),
    )
    costs, agreements = [], []
    for level in levels:
        if level.campaign:
            level.campaign.outputs.grids |= study.outputs.grids
        try:
            runs = level.campaign.run(level.placed(piloted), level.name) if level.campaign else []
        except StudyError as error:
            raise StudyError(f"{level.name}: {error}") from None
        seconds = [np.median([run.seconds for run in part]) if part else 0.0 for part in (runs, fine)]
        costs.append(level.cost or (float(np.clip(seconds[0] / seconds[1], 1e-4, 1)) if all(seconds) else 0.0))
        agreements.append(_agreement(pilot, level.campaign.table(runs)) if level.campaign else 0.0)
    # Timings differ from one day to the next, so the first plan stands.
    costs, fine_runs, counts = plan = campaign.store.note(key) or [costs, *planned_runs(study, costs, agreements)]
    campaign.store.set_note(key, plan)
    context, made = with_design_runs(context, fine_runs), list[Level]()
    if study.outputs.grids:  # the whole design may choose other grids than the pilot did
        campaign.table(campaign.run(context.design_points(), "design"))
        for own in filter(None, (level.campaign for level in levels)):
            own.outputs.grids |= study.outputs.grids
    X = np.vstack([study.table.X, context.design_points()])
    for level, cost, count in zip(levels, costs, counts):
        table = _on_grids(level.table, study, study.levels[len(made)][1])
        if level.campaign:
            first = _reusable(level, inputs, count, study.design.space, piloted)
            first = first if len(first) > len(piloted) else X[:count]

            def following(kept: Array, first: Array = first, count: int = count) -> Array:
                start = kept if len(kept) else first
                more = (
                    extend_design(inputs, start, count - len(start), space=study.design.space, rng=study.rng("coarse"))
                    if count > len(start)
                    else start[:0]
                )
                return np.vstack([start[len(kept) :], more])

            X = context.kept_points(
                f"coarse design {context.key(level.campaign.version, study.design.space)}", count, following
            )[:count]
            table = level.campaign.table(level.campaign.run(level.placed(np.vstack([piloted, X])), level.name))
            table = table[first_occurrences(table.numbers)]
        made.append(replace(level, table=table, cost=cost))
    return replace(context, levels=made)


def _reusable(level: Level, inputs: Inputs, count: int, space: str, piloted: Array) -> Array:
    """The pilot's points, then this level's runs under earlier laws that suit the present ones."""
    runs = [run for run in level.campaign.runs if run.stage == level.name] if level.campaign else []
    X = np.array([inputs.columns.row(run.point) for run in runs], float).reshape(-1, len(inputs))
    X = X[fitting_rows(level.inputs, X, count, space)]
    X = np.vstack([piloted, np.where(np.isnan(level.settings), X, inputs.with_constants(X[:, inputs.random]))])
    return X[first_occurrences(X)][:count]


def _on_grids(table: RunTable, study: Study, level: Study) -> RunTable:
    moved = {
        name: at_positions(
            table.outputs[name], grid.positions, study.outputs.grids[name].positions, f"the coarse {name}"
        )
        for name, grid in level.outputs.grids.items()
        if len(table) and name in study.outputs.grids
    }
    return replace(table, outputs=table.outputs | moved)


def _agreement(fine: RunTable, coarse: RunTable) -> float:
    """The squared correlation at the same points, of values or of ranks, averaged over the outputs."""
    found = []
    for name in fine.outputs:
        good = fine.has(name) & coarse.has(name)
        if good.sum() <= 2:
            continue
        a, b = ((y - y.mean(axis=0)).ravel() for y in (fine.outputs[name][good], coarse.outputs[name][good]))
        if varies(a) and varies(b):
            found.append(max(stats.pearsonr(a, b).statistic ** 2, min(stats.spearmanr(a, b).statistic ** 2, 0.9)))
    return float(np.mean(found)) if found else 0.0
