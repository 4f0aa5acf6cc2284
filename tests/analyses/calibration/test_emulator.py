import numpy as np
import pytest

from surrogate_uq.analyses.calibration import emulator_fit
from surrogate_uq.surrogates.kriging.process import GaussianProcess


@pytest.mark.parametrize("step", [0, 5])
def test_a_suspected_jump_is_kept_only_if_it_predicts_better(step, monkeypatch):
    monkeypatch.setattr(emulator_fit, "_SMOOTH", 0)
    monkeypatch.setattr(emulator_fit, "partition", lambda runs: (runs.X[:, 0] > 0.5, np.ones(2)))
    for seed in range(3):
        X = np.random.default_rng(seed).random((40, 2))
        y = np.sin(4 * X[:, 0]) * np.exp(X[:, 1]) + step * (X[:, 0] > 0.5)
        fitted = emulator_fit.fit_emulator(X, y[:, None], np.full(1, 0.1), np.zeros(40), np.zeros((40, 0, 1)), None)
        assert isinstance(fitted.processes[0], GaussianProcess) == (step == 0)
