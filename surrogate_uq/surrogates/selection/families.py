"""The registry of surrogate families, by the names that study files use."""

from collections.abc import Callable
from dataclasses import dataclass

from ...core.numeric import Array
from ...inputs.joint import Inputs
from ..base import Surrogate
from ..chaos.estimator import PolynomialChaos
from ..common.scales import one_signed
from ..glm import Logistic, Poisson, kind_of_output
from ..kriging.estimator import KrigingCommittee
from ..linear import Linear
from ..neural import NeuralNet, has_torch, require_torch


@dataclass(frozen=True)
class Family:
    make: Callable[[Inputs | None], Surrogate]
    by_default: Callable[[Array], bool] = lambda y: True  # whether it is tried on this output without being asked for
    require_installed: Callable[[], None] = lambda: None
    penalty: float = 1.0  # on its validation error, in choosing


FAMILIES = {
    "linear": Family(lambda inputs: Linear()),
    "ridge": Family(lambda inputs: Linear("ridge")),
    "lasso": Family(lambda inputs: Linear("lasso")),
    "elasticnet": Family(lambda inputs: Linear("elasticnet"), lambda y: False),
    "kriging": Family(lambda inputs: KrigingCommittee(inputs=inputs), lambda y: len(y) <= 5000),
    "chaos": Family(PolynomialChaos, penalty=1.4),
    "log_chaos": Family(lambda inputs: PolynomialChaos(inputs, transform="log"), one_signed, penalty=1.4),
    "chaos_kriging": Family(
        lambda inputs: KrigingCommittee(inputs=inputs, trend="chaos"), lambda y: len(y) <= 500, penalty=1.4
    ),
    "neural": Family(lambda inputs: NeuralNet(), lambda y: len(y) > 2000 and has_torch(), require_torch),
    "logistic": Family(
        lambda inputs: Logistic(),
        lambda y: kind_of_output(y) == "binary",
    ),
    "poisson": Family(lambda inputs: Poisson(), lambda y: kind_of_output(y) == "count" and y.min() < 100),
}
