"""What the scarcity of measurements does to the answers."""

from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from ...analyses.posterior.number import Model
from ...analyses.samples.small_data import check_costs, data_or_runs
from ...analyses.samples.widening import widen
from ...core.errors import require
from ...core.numeric import Array
from ...core.results import Result
from ...tables.reading import open_table
from ..context import Context
from ..file.schema import Positive, TableSection
from ..file.study import Study
from ..results.presentation import Presentation
from .base import On, Stage, is_paid


class DataOrRunsStage(Stage, TableSection):
    data: str | None = None
    n_runs: Annotated[int, Field(ge=2, le=100_000)] = 150
    n_resamples: Annotated[int, Field(ge=100, le=10**6)] = 4000
    density: Literal["joint", "independent"] = "joint"
    above: float | None = None
    below: float | None = None
    test_cost: Positive | None = None
    run_cost: Positive | None = None
    budget: Positive | None = None
    on: On = "surrogate"

    label = "data or runs"
    presentation = {"data_or_runs": Presentation(title="More data or more runs?", on_first_screen=False)}

    def _table(self, study: Study) -> Array:
        sources, names = study.learnt.sources, study.inputs.varying.names
        if self.data is not None:
            columns = [sources[name][1] if name in sources else name for name in names]
            return open_table(study.path.parent / self.data, columns, self.dialect).numbers(columns)
        one_file = set(sources) == set(names) and len({source[0] for source in sources.values()}) == 1
        require(one_file, "give data, a table with a column of measurements for every input.")
        require(not study.learnt.censored, "this resamples the measurements, so none may be censored.")
        return np.column_stack([sources[name][2] for name in names])

    def check(self, study: Study) -> None:
        require(len(self._table(study)) >= 5, "at least 5 measurements are needed.")
        require(self.above is None or self.below is None, "give above or below, not both.")
        require(
            not is_paid(self, study, self.on), 'on = "simulator" takes millions of runs, so it is for formulas only.'
        )
        check_costs(self.test_cost, self.run_cost, self.budget)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        options: dict[str, Any] = self.model_dump(exclude={"output", "data", "on", *TableSection.model_fields})
        model, study = context.model(output, self.on, self.label), context.study
        data = pd.DataFrame(study.inputs.with_constants(self._table(study)), columns=study.inputs.names)
        return {"data_or_runs": data_or_runs(model, data, **options, rng=study.rng(self.label))}


class DataUncertaintyStage(Stage):
    by_default, label = True, "uncertainty of the laws"
    presentation = {"data_uncertainty": Presentation(title="What scarce measurements add", in_summary=False)}

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study, found = context.study, context.results[output]
        if not study.learnt.uncertain or not found.keys() & {"propagation", "failures"}:
            return {}
        model = Model(
            context.model(output, "simulator" if study.is_free(output) else "surrogate", self.label), study.inputs
        )
        runs, plausible = context.runs(), [inputs.varying for inputs in study.plausible_laws]
        known = runs.X[:, study.inputs.random], runs.outputs[output]
        figures = found.get("propagation"), found.get("failures", [])
        return {
            "data_uncertainty": widen(model.attempt, model.inputs, plausible, known, *figures, study.rng(self.label))
        }
