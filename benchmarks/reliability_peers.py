"""The runs that OpenTURNS' subset simulation needs for a median error of 3 %, from 20 seeds of 10 000 points a level.

Its error falls as one over the square root of the runs, which gives the runs for any other error.
"""

import numpy as np
import openturns as ot
from peers import openturns_law
from reliability_problems import PROBLEMS, STANDARD


def subset(g, inputs, seed):
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(len(inputs), 1, func_sample=lambda X: g(np.array(X))[:, None])
    output = ot.CompositeRandomVector(function, ot.RandomVector(openturns_law(inputs)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0), 2.0, 0.1)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(1000)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), function.getEvaluationCallsNumber()


if __name__ == "__main__":
    print("| Problem | Runs | Median error | Runs for 3 % |\n|---|---|---|---|")
    for name in STANDARD:
        g, inputs, truth = PROBLEMS[name]
        estimates, runs = np.array([subset(g, inputs, seed) for seed in range(20)]).T
        error = np.median(np.abs(estimates / truth - 1))
        print(
            f"| {name} | {np.median(runs):.0f} | {error:.1%} | {np.median(runs) * (error / 0.03) ** 2:.0f} |",
            flush=True,
        )
