"""The report's section on an optimisation: the values that were chosen for the decisions, and how safe they are."""

from ....analyses.optimization.result import Optimum
from ..blocks import Block, table
from ..figures import image


def optimum_blocks(optimum: Optimum) -> list[Block]:
    """Lay out the section. Its plots are of failure probabilities, so it has none if no constraint is on one."""
    images = []
    if optimum.failures:
        for key, draw in optimum.plots().items():
            if key == "trade_off":
                caption = "What a stricter target costs"
            else:
                caption = f"Probabilities against {key.removeprefix('decision:')}"
            images.append(image(draw, f"{caption}, from the surrogates"))
    text = [
        optimum.sentence(),
        f"The search and its check took {optimum.n_runs} runs. The other answers are at this design.",
    ]
    return [Block("", text, tables=[table(optimum.rows())], images=images, warnings=list(optimum.warnings))]
