import json
import zipfile

import chaospy
import numpy as np
import pytest
from scipy import stats

import surrogate_uq as uq

INPUTS = uq.Inputs({"a": stats.lognorm(0.3), "b": chaospy.Uniform(1, 2)}, uq.copulas.clayton(1.0))
X = uq.maximin_lhs(INPUTS, 20, rng=0)
y = np.sin(X[:, 0]) + X[:, 1]


@pytest.mark.parametrize(
    ("model", "output"),
    [
        (uq.Linear("ridge", degree=2), y),
        (uq.Kriging(), np.column_stack([y, -y])),
        (uq.PolynomialChaos(INPUTS), y),
        (uq.NeuralNet((8,), max_steps=50), y),
        (uq.Logistic(), 1.0 * (y > 2.3)),
        (uq.AutoSurrogate(INPUTS), y),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_loaded_model_predicts_the_same(model, output, tmp_path):
    uq.save(model.fit(X, output), tmp_path / "model")
    loaded, points = uq.load(tmp_path / "model"), (X[1:] + X[:-1]) / 2
    assert type(loaded) is type(model) and loaded.description_ == model.description_
    assert np.array_equal(loaded.predict(points), model.predict(points))
    assert np.array_equal(loaded.predict_interval(points), model.predict_interval(points))


def test_newer_and_damaged_files_are_refused(tmp_path):
    path = tmp_path / "model.zip"
    uq.save(uq.Linear().fit(X, y), path)
    good, document = path.read_bytes(), json.loads(zipfile.ZipFile(path).read("surrogate.json"))
    for change, words in (
        ({"format": 99}, "newer release"),
        ({"model": {"type": "os.system", "fields": {}}}, "damaged"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("surrogate.json", json.dumps(document | change))
        with pytest.raises(uq.InputError, match=words):
            uq.load(path)
    for damaged in (good[:200], good[:300] + b"\0\0" + good[302:], b""):
        path.write_bytes(damaged)
        with pytest.raises(uq.InputError, match="damaged"):
            uq.load(path)
