"""What AutoSurrogate does with tens of thousands of runs."""

import time

import numpy as np
import peers
from functions import FUNCTIONS

import surrogate_uq as uq

function, inputs = FUNCTIONS["sobol_g"]
X, test = inputs.sample(20_000, rng=0), inputs.sample(5000, rng=1)
started = time.perf_counter()
model = uq.AutoSurrogate(inputs).fit(X, function(X))
print(f"{time.perf_counter() - started:.0f} s: {model.description_}\n{model.comparison_!r}")
for name, predict in (("AutoSurrogate", model.predict), ("MLPRegressor", peers.sklearn_mlp(X, function(X)))):
    print(f"{name}: 1 − Q² = {np.mean((predict(test) - function(test)) ** 2) / function(test).var():.1e}")
