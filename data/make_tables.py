"""Writes the synthetic tables of this folder: python data/make_tables.py"""

from pathlib import Path

import numpy as np

import surrogate_uq as uq
from surrogate_uq.inputs.laws import gamma, lognormal, normal

TABLES = {
    "cantilever_synthetic.csv": (
        30,
        {
            "F": lognormal(mean=556.8, cv=0.08),
            "L": normal(mean=4290, cv=0.1),
            "E": lognormal(mean=2e5, cv=0.06),
            "b": normal(mean=62, cv=0.1),
            "h": normal(mean=98.7, cv=0.1),
        },
    ),
    "gum_150_synthetic.csv": (150, {"x1": normal(mean=10, std=1), "x2": gamma(mean=5, std=0.5)}),
    "gum_20_synthetic.csv": (20, {"x1": normal(mean=10, std=1)}),
    "gum_200_synthetic.csv": (200, {"x2": gamma(mean=5, std=0.5)}),
}

for seed, (name, (rows, laws)) in enumerate(TABLES.items()):
    header = f"# SYNTHETIC: drawn by make_tables.py, not measured.\n{','.join(laws)}"
    sample = uq.Inputs(laws).sample(rows, rng=seed)
    np.savetxt(Path(__file__).with_name(name), sample, fmt="%.6g", delimiter=",", header=header, comments="")
