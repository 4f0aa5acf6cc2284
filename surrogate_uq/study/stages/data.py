"""What the scarcity of measurements does to the answers: the sections [data_or_runs] and [data_uncertainty]."""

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

_LEAST_MEASUREMENTS = 5


class DataOrRunsStage(Stage, TableSection):
    """Whether more measurements of the inputs, or more runs, would do more to narrow an answer.

    ``data`` is a table of the measurements. By default they are those from which the inputs' laws were learnt.
    """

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
    # The first screen has its advice, among the things to do next, in place of its sentence.
    presentation = {"data_or_runs": Presentation(title="More data or more runs?", on_first_screen=False)}

    def _measurements(self, study: Study) -> Array:
        """Return the measurements, with a row for each specimen and a column for each input that varies."""
        names = study.inputs.varying.names
        files = set()
        titles = {}
        values = {}
        for name, (file, title, measured) in study.learnt.sources.items():
            files.add(file)
            titles[name] = title
            values[name] = measured

        if self.data is not None:
            columns = [titles.get(name, name) for name in names]
            return open_table(study.path.parent / self.data, columns, self.dialect).numbers(columns)
        require(
            set(values) == set(names) and len(files) == 1,
            "give data, a table with a column of measurements for every input.",
        )
        require(not study.learnt.censored, "this resamples the measurements, so none may be censored.")
        return np.column_stack([values[name] for name in names])

    def check(self, study: Study) -> None:
        count = len(self._measurements(study))
        require(count >= _LEAST_MEASUREMENTS, f"at least {_LEAST_MEASUREMENTS} measurements are needed.")
        require(self.above is None or self.below is None, "give above or below, not both.")
        require(
            not is_paid(self, study, self.on), 'on = "simulator" takes millions of runs, so it is for formulas only.'
        )
        check_costs(self.test_cost, self.run_cost, self.budget)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study = context.study
        model = context.model(output, self.on, self.label)
        data = pd.DataFrame(study.inputs.with_constants(self._measurements(study)), columns=study.inputs.names)
        options: dict[str, Any] = self.model_dump(exclude={"output", "data", "on", *TableSection.model_fields})
        return {"data_or_runs": data_or_runs(model, data, **options, rng=study.rng(self.label))}


class DataUncertaintyStage(Stage):
    """Wider intervals for the distribution and the failure probabilities, when input laws rest on few measurements.

    It reads the results of those two stages, so it comes after them. It makes no run.
    """

    label = "uncertainty of the laws"
    by_default = True
    # The summary has the wider intervals within the sentences of the other results.
    presentation = {"data_uncertainty": Presentation(title="What scarce measurements add", in_summary=False)}

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study = context.study
        earlier = context.results[output]
        has_figures = "propagation" in earlier or "failures" in earlier
        if not study.learnt.uncertain or not has_figures:
            return {}

        on = "simulator" if study.is_free(output) else "surrogate"  # a formula of the inputs costs no run
        model = Model(context.model(output, on, self.label), study.inputs)
        runs = context.runs()
        widening = widen(
            model.attempt,
            model.inputs,
            [inputs.varying for inputs in study.plausible_laws],
            (runs.X[:, study.inputs.random], runs.outputs[output]),
            earlier.get("propagation"),
            earlier.get("failures", []),
            study.rng(self.label),
        )
        return {"data_uncertainty": widening}
