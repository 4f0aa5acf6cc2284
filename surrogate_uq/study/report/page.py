"""Laying out a study's results as one self-contained page."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from itertools import combinations
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from scipy import stats

from ...analyses.calibration.result import Calibration
from ...analyses.optimization.result import Optimum
from ...analyses.propagation.monte_carlo import Propagation
from ...core.grids import html_table
from ...core.parallel import mapped
from ...core.plotting import BLUE, literal
from ...core.results import Result
from ...inputs.joint import Inputs
from ...surrogates.base import learning_curve
from ...surrogates.common.validation import POOR_Q2
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.comparison import q2_text
from ..results.result import StudyResult, versions
from .answers import answers, own_warnings
from .curves import held_out_images, map_images
from .figures import SMALL, WIDE, Image, image, law_image

_TITLES = {
    "propagation": "Distribution",
    "sobol": "Sobol' indices",
    "shapley": "Shapley effects",
    "main_effects": "Main effects",
    "failures": "Failure probability",
    "taylor": "Uncertainty budget",
    "fidelity": "Coarse runs",
    "wilks": "Wilks bound",
    "regression": "Screening",
    "data_or_runs": "More data or more runs?",
    "data_uncertainty": "What scarce measurements add",
}
_CAPTIONS = {
    "density": "Probability density",
    "fan": "Mean and quantiles, over some runs",
    "deviation": "Standard deviation, with its interval",
    "going": "Share of the runs still going",
    "along": "First-order indices along the curve",
    "agreement": "Coarse against fine, at the same points",
    "threshold": "Other thresholds, from the surrogate",
    "tolerances": "Which tolerance to tighten, from the surrogate",
    "cdf": "Cumulative distribution",
    "convergence": "Convergence",
    "importance": "What drives failure",
    "runs": "Runs around the limit state",
    "epsilon": "Variance against the defence ε",
    "frequency": "Stability selection",
}
_MOST_CURVES, _MOST_ROWS = 12, 25
_NUMBER = re.compile(r"\b(\d[\d.]{0,20}(?:e-\d{1,3}| %)|\d{1,3}(?: \d{3}){1,5})")


@dataclass
class Block:
    title: str
    text: list[str] = field(default_factory=list)
    tables: list[Markup] = field(default_factory=list)
    images: list[Image] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _unbroken(text: str) -> Markup:
    """The text, escaped, with no line break inside a number."""
    parts = _NUMBER.split(text)
    return Markup().join(
        Markup('<span class="number">{}</span>').format(p) if k % 2 else p for k, p in enumerate(parts)
    )


def _table(rows: Any, corner: str = "") -> Markup:
    table = Markup(html_table(rows, corner))  # which escapes every cell
    return (
        table
        if len(rows) <= _MOST_ROWS
        else Markup("<details><summary>All {} rows</summary>{}</details>").format(len(rows), table)
    )


def _block(study: StudyResult, name: str, key: str, result: Result) -> Block:
    title, unit, axis = (
        _TITLES.get(key, key.replace("_", " ").capitalize()),
        study.units.get(name, ""),
        study.axes.get(name),
    )
    label, plots, text = f"{name} ({unit})" if unit else name, result.plots(), [study.worded(name, result)]
    if axis and axis.mesh and key in ("propagation", "sobol"):
        text.append(f"Every figure is in {study.field_file(name)}, for ParaView.")
        return Block(
            title,
            text,
            [_table(result.rows())] * (key == "sobol"),
            map_images(key, result, axis),
            list(result.warnings),
        )
    if axis and key == "propagation":
        text.append("The shaded bands hold position by position. The dotted lines hold 95 % of the whole curves.")
    curves = [kind for kind in plots if kind.startswith("input:")][: _MOST_CURVES if len(study.outputs) < 4 else 4]
    images = [image(plots[kind], f"Main effect of {kind[6:]}", label, SMALL) for kind in curves]
    for kind in () if curves else plots:
        images.append(image(plots[kind], _CAPTIONS.get(kind, title), label, along=axis))
    rows = axis.labelled(result.rows()) if axis else result.rows()
    if isinstance(result, Propagation) and result.plain:
        text.append(result.saving())
        for row, figure in result.plain.items():
            rows[row]["from the runs alone"] = figure if np.isfinite(figure.interval).all() else figure.estimate
    tables = [] if curves else [_table(rows)]
    return Block(title, text, tables, images, list(result.warnings))


def _inputs(study: StudyResult, inputs: Inputs) -> list[Block]:
    rows = {
        name: {
            "law": repr(law),
            "unit": inputs.units.get(name, ""),
            **{
                f"{p:g} %": "" if law.levels or name in inputs.decisions else f"{law.ppf(p / 100):.5g}"
                for p in (5, 50, 95)
            },
        }
        for name, law in inputs.laws.items()
    }
    shares = [share for found in study.outputs.values() for share in _shares(found).items()]
    ranked = sorted(inputs.varying.names, key=lambda name: -max((s for n, s in shares if n == name), default=0))
    images = [
        law_image(name, law, inputs.units.get(name, ""))
        for name, law in inputs.laws.items()
        if name in ranked[:_MOST_CURVES]
    ]
    blocks = [Block("", ["The inputs are independent."] * inputs.independent, [_table(rows)], images)]
    if not inputs.independent:
        blocks.append(dependence(inputs))
    return blocks + [_learnt_law(name, *fits.values()) for name, fits in study.fits.items()]


def _shares(results: dict[str, Any]) -> dict[str, float]:
    found = (
        results["sobol"].total_order
        if "sobol" in results
        else results["shapley"].effects
        if "shapley" in results
        else {}
    )
    return {name: float(np.nan_to_num(share.estimate)) for name, share in found.items()}


def _learnt_law(name: str, fit: Result, parameters: Result) -> Block:
    return Block(
        f"{name}, learnt from measurements",
        [fit.sentence(name), parameters.sentence(name)],
        [_table(fit.rows()), _table(parameters.rows())],
        [image(fit.draw, "Q-Q plot of the best law"), image(parameters.draw, "Plausible parameters")],
        [*fit.warnings, *parameters.warnings],
    )


def dependence(inputs: Inputs) -> Block:
    X, rows, names = inputs.sample(5000, 0), {}, inputs.names
    for copula in inputs.dependence.copulas:
        for (i, first), (j, second) in combinations(enumerate(copula.inputs or names), 2):
            tau = stats.kendalltau(X[:, names.index(first)], X[:, names.index(second)]).statistic
            tails = copula.tail_dependence(i, j) if copula.measure != "pearson" else (np.nan, np.nan)
            rows[first, second] = {
                "copula": copula.family,
                "Kendall's τ": round(tau, 2),
                "lower tail": tails[0],
                "upper tail": tails[1],
            }
    strongest = sorted(rows, key=lambda pair: -abs(rows[pair]["Kendall's τ"]))[:20]

    def draw(ax: Any) -> None:
        ax.plot(*(X[:1000, names.index(name)] for name in strongest[0]), ".", color=BLUE, alpha=0.4, rasterized=True)
        ax.set(xlabel=literal(strongest[0][0]), ylabel=literal(strongest[0][1]))

    text = [f"Copula: {copula!r}." for copula in inputs.dependence.copulas]
    return Block(
        "Dependence",
        text,
        [_table({", ".join(pair): rows[pair] for pair in strongest})],
        [image(draw, "The most dependent pair")],
    )


def _comparison(study: StudyResult, output: str) -> list[Block]:
    model = study.surrogates[output]
    if isinstance(model, FieldSurrogate):
        return [
            Block(
                "Surrogate",
                [study.surrogate_sentence(output), f"In full, it is {model.description_}."],
                images=held_out_images(model, study.axes[output], output),
            )
        ]
    comparison, plots = model.comparison_, model.comparison_.plots()
    scores = {
        name: {
            "Q²": q2_text(row["q2"]),
            "weight": model.weights_.get(name),
            **{k: v for k, v in row.items() if k != "q2"},
        }
        for name, row in comparison.scores.items()
    }
    text = [
        study.surrogate_sentence(output),
        f"In full, it is {model.description_}.",
        "Scores are on held-out runs, and coverage is that of the 95 % prediction intervals. The choice also weighs "
        "what those runs cannot show, such as the tails of the input laws.",
    ]
    images = [
        image(plots[f"predicted:{name}"], f"{name}: predicted against observed", size=SMALL)
        for name in dict.fromkeys([*model.weights_, *list(comparison.validations)[:2]])
    ]
    images += [image(plots[f"residuals:{name}"], f"{name}: residuals", size=SMALL) for name in list(model.weights_)[:1]]
    if model.q2_ < POOR_Q2 and len(model.trained_.runs) >= 10:
        images.append(image(learning_curve(model).draw, "Learning curve", size=SMALL))
    blocks = [Block("Surrogates", text, [_table(scores)], images)]
    if found := study.answers.get(output):
        figures = next(iter(found.values()))
        shares = sorted(
            (key for key in figures if key.startswith(("total", "Shapley"))),
            key=lambda key: -np.nan_to_num(figures[key]),
        )
        # Enough digits to show a thousandth of the standard deviation.
        size = np.nan_to_num(abs(figures["mean"]) / figures["std"]) if figures["std"] else 0
        digits = int(np.clip(4 + np.log10(size + 1), 4, 12))
        moments = [key for key in figures if key not in shares]
        rows = {key: {name: f"{values[key]:#.{digits}g}" for name, values in found.items()} for key in moments}
        rows |= {key: {name: f"{values[key]:.3f}" for name, values in found.items()} for key in shares[:8]}
        blocks.append(
            Block(
                "What each surrogate would say",
                ["All on the same, smaller sample. Where the accurate ones agree, the choice does not matter."],
                [_table(rows)],
            )
        )
    return blocks


def _calibration(study: StudyResult, calibration: Calibration) -> list[Block]:
    plots, images = calibration.plots(), {"prior": list[Image](), "fit": list[Image]()}
    for key, draw in plots.items():
        kind, _, name = key.partition(":")
        along = study.axes.get(name)
        if kind == "prior":
            images[kind].append(image(draw, f"Prior and posterior of {name}", size=SMALL))
        elif name:
            images["fit"].append(
                image(draw, f"{name}: {'predictions over the measurements' if kind == 'fit' else kind}", along=along)
            )
    if calibration.left_out:
        images["fit"].append(image(plots["left_out"], "Each experiment, predicted from the others"))
    pairs = [image(calibration.draw, "The posterior, pair by pair", size=(4.6, 4))] * (len(calibration.parameters) > 1)
    text = [calibration.sentence(), "The draws are in posterior.csv. Every answer below uses this posterior."]
    blocks = [
        Block("", text, [_table(calibration.rows())], pairs + images["prior"], list(calibration.warnings)),
        Block("The fit", images=images["fit"]),
    ]
    for name, before in study.before.items():
        rows = {}
        for key, old in before.items():
            pairs_of = (
                zip(old, study.outputs[name].get(key, []))
                if isinstance(old, list)
                else [(old, study.outputs[name].get(key) or study.outputs[name].get("shapley"))]
            )
            for k, (was, now) in enumerate(pairs_of if key != "main_effects" else ()):
                rows[_TITLES[key] + f" {k + 1}" * bool(k)] = {
                    "before": study.worded(name, was),
                    "after": study.worded(name, now) if now else "",
                }
        blocks.append(
            Block(f"{name}, before and after", tables=[Markup('<div class="prose">{}</div>').format(_table(rows))])
        )
    return blocks


def _refinement(refinement: Result) -> Block:
    plots = list(refinement.plots().items())[: 1 + _MOST_CURVES]
    images = [image(refinement.draw, "Precision against the runs")]
    images += [image(draw, f"The {label} against the runs", size=SMALL) for label, draw in plots[1:]]
    return Block("How the answers settled", [refinement.sentence()], [_table(refinement.rows())], images)


def _optimum(optimum: Optimum) -> Block:
    captions = {key: f"Probabilities against {key.partition(':')[2]}" for key in optimum.plots()}
    captions["trade_off"] = "What a stricter target costs"
    images = [image(draw, f"{captions[key]}, from the surrogates") for key, draw in optimum.plots().items()]
    text = [
        optimum.sentence(),
        f"The search and its check took {optimum.n_runs} runs. The other answers are at this design.",
    ]
    return Block("", text, [_table(optimum.rows())], images if optimum.failures else [], list(optimum.warnings))


def _design(study: StudyResult) -> list[Block]:
    design = study.design
    tables = [_table({stage: {"runs": count} for stage, count in study.runs["by_stage"].items()}, "stage")]
    tables += [_table(design.rows(), "design")] if design.failed else []
    caption = "Where runs failed" if design.failed else "The design, on the inputs that matter most"
    blocks = [Block("", [design.sentence()], tables, [image(design.draw, caption, size=WIDE)], list(design.warnings))]
    return [*blocks, _refinement(study.adaptive)] if study.adaptive else blocks


def _parts(study: StudyResult) -> Iterator[tuple[str, Callable[[], Block | list[Block]]]]:
    """Each section's title, with what draws a part of it."""
    if inputs := study.priors or study.inputs:
        yield "Inputs", partial(_inputs, study, inputs)
    if study.calibration:
        yield "Calibration", partial(_calibration, study, study.calibration)
    if study.optimum:
        yield "The chosen design", partial(_optimum, study.optimum)
    yield "Design and runs", partial(_design, study)
    for name in study.outputs:
        yield f"Output {name}", partial(_comparison, study, name)
        for key, result in study.each(name):
            yield f"Output {name}", partial(_block, study, name, key, result)


def render(study: StudyResult) -> str:
    parts, sections = list(_parts(study)), dict[str, list[Block]]()
    for (title, _), drawn in zip(parts, mapped(lambda part: part[1](), parts)):
        sections.setdefault(title, []).extend(drawn if isinstance(drawn, list) else [drawn])
    folder = files(__package__)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["unbroken"] = _unbroken
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        study=study,
        style=Markup((folder / "page.css").read_text("utf-8")),
        answers={name: (answers(study, name), own_warnings(study, name)) for name in study.outputs},
        sections=sections,
        versions=versions(),
    )
