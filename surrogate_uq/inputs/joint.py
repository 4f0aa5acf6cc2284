"""The joint law of the inputs and its transforms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..core.errors import InputError, located, require
from ..core.numeric import Array, Seed, require_count
from .columns import Columns, Label
from .copulas.dependence import Dependence
from .copulas.named import from_dict as copula_from_dict
from .copulas.rosenblatt import log_copula_density
from .laws.foreign import FromChaospy, as_law
from .laws.law import Law
from .laws.registry import law_from_dict

_SMALLEST_UNIFORM = 1e-300
_LARGEST_UNIFORM = 1 - 2**-53  # the last float below 1
_LARGEST_COPULA_SCORE = 9  # beyond it Φ rounds to 1, and a copula's density is undefined
_CHAOSPY_SCORE = 7.5  # chaospy needs finite bounds, so it is given the values at this normal score


class Inputs:
    """Named input laws, independent unless a copula joins them.

    Parameters
    ----------
    laws : mapping of name to law
        From ``surrogate_uq.laws``, SciPy or chaospy, or a number for a constant. Their order is the order of the
        columns.
    copula : a copula or a list of copulas, optional
        Each joins the inputs in its ``inputs=``, or all of them.
    units : mapping of name to text, optional

    Examples
    --------
    >>> inputs = uq.Inputs({"load": uq.laws.gumbel(mean=100, cv=0.15), "g": 9.81})
    >>> inputs.sample(5, rng=0).shape
    (5, 2)
    """

    def __init__(self, laws: Mapping[str, Any], copula: Any = None, *, units: Mapping[str, str] | None = None) -> None:
        require(isinstance(laws, Mapping) and laws, "give at least one input, as a mapping of names to laws.")
        self.laws: dict[str, Law] = {}
        for name, law in laws.items():
            require(isinstance(name, str) and name, f"input names must be text; got {name!r}.")
            with located(f"input '{name}'"):
                self.laws[name] = as_law(law)
        self.copula = copula
        self.units = dict(units or {})
        with located("copula"):
            self.dependence = Dependence(copula, self.laws)

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any], copula: Any = None) -> "Inputs":
        """Build from the study file's form; ``copula`` may be in that form too."""
        laws = {}
        units = {}
        for name, entry in spec.items():
            with located(f"inputs.{name}"):
                if isinstance(entry, Mapping) and "unit" in entry:
                    entry = dict(entry)
                    units[name] = entry.pop("unit")
                    require(isinstance(units[name], str), "unit must be text in quotes.")
                if isinstance(entry, Law):
                    laws[name] = entry
                else:
                    laws[name] = law_from_dict(entry)
        with located("copula"):
            copulas = _built_copulas(copula)
        return cls(laws, copulas or None, units=units)

    def to_dict(self) -> dict[str, Any]:
        """The marginal laws, in the form that ``from_dict`` takes."""
        entries = {name: law.to_dict() for name, law in self.laws.items()}
        for name in entries.keys() & self.units.keys():
            entries[name]["unit"] = self.units[name]
        return entries

    def stored(self) -> dict[str, Any]:
        """The arguments of ``from_dict`` that rebuild these inputs."""
        return {"spec": self.to_dict(), "copula": self.dependence.specs}

    @property
    def names(self) -> list[str]:
        return list(self.laws)

    @property
    def decisions(self) -> list[str]:
        """The names of the inputs whose value an optimisation chooses."""
        return [name for name, law in self.laws.items() if "choose" in law.spec]

    @property
    def independent(self) -> bool:
        return not self.dependence.blocks

    @cached_property
    def random(self) -> Array:
        """The columns that are not constant."""
        return np.flatnonzero([not law.constant for law in self.laws.values()])

    @cached_property
    def varying(self) -> "Inputs":
        """These inputs without the constants."""
        require(len(self.random), "every input is a constant. Give at least one a law.")
        laws = {name: law for name, law in self.laws.items() if not law.constant}
        if len(laws) == len(self):
            return self
        return Inputs(laws, self.dependence.copulas, units=self.units)

    def with_constants(self, X: Array) -> Array:
        """Whole points, shape (n, d), from points that have the columns of ``varying`` only."""
        if len(self.random) == len(self):
            return X
        row = [self.columns.constants.get(name, 0.0) for name in self.laws]
        full = np.tile(row, (len(X), 1))
        full[:, self.random] = X
        return full

    def __len__(self) -> int:
        return len(self.laws)

    def __getitem__(self, name: str) -> Law:
        return self.laws[name]

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={law!r}" for name, law in self.laws.items())
        if not self.independent:
            listed += f", copula={self.copula!r}"
        return f"Inputs({listed})"

    def __deepcopy__(self, memo: Any) -> "Inputs":
        return self  # never modified, and scikit-learn copies parameters at every clone

    def point(self, row: Sequence[float]) -> dict[str, Label]:
        """One row as a simulator gets it: by name, with labels, and whole values of integer inputs as ``int``."""
        point: dict[str, Label] = {}
        for (name, law), x in zip(self.laws.items(), row):
            if law.levels:
                point[name] = law.levels[int(x)]
            elif law.integer and x == round(x):
                point[name] = int(x)
            else:
                point[name] = x
        return point

    def sample(self, n: int, rng: Seed = None) -> Array:
        """``n`` independent draws, shape (n, d)."""
        require_count("n", n, 0)
        return self.at_normal(np.random.default_rng(rng).standard_normal((n, len(self))))

    def from_normal(self, Z: Any) -> Array:
        """Inverse Rosenblatt transform of independent standard normals; accurate far into both tails."""
        return self.at_normal(self._coordinates(Z))

    def to_normal(self, X: Any) -> Array:
        """Rosenblatt transform to independent standard normals."""
        return self.dependence.to_normal(self._scores(self.points(X)))

    def from_uniform(self, U: Any) -> Array:
        """Inverse Rosenblatt transform of independent uniforms on (0, 1)."""
        U = self._coordinates(U)
        require(np.all((U >= 0) & (U <= 1)), "from_uniform takes values between 0 and 1.")
        return self.at_normal(special.ndtri(np.clip(U, _SMALLEST_UNIFORM, _LARGEST_UNIFORM)))

    def to_uniform(self, X: Any) -> Array:
        """Rosenblatt transform to independent uniforms."""
        return special.ndtr(self.to_normal(X))

    def to_chaospy(self) -> Any:
        """The independent inputs as a chaospy joint distribution."""
        import chaospy

        require(self.independent, "to_chaospy() needs independent inputs.")
        require(len(self.random) == len(self), "chaospy has no constants. Call inputs.varying.to_chaospy().")
        return chaospy.J(*map(_as_chaospy, self.laws.values()))

    def points(self, X: Any, what: str = "the points") -> Array:
        """An array (n, d) from an array or a frame, which holds labels and may leave the constants out."""
        return self.columns.array(X, what)

    @cached_property
    def columns(self) -> Columns:
        """How these inputs are laid out in an array, and how their categories are encoded."""
        levels = {name: law.levels for name, law in self.laws.items() if law.levels}
        constants = {name: law.median() for name, law in self.laws.items() if law.constant}
        return Columns(self.names, levels, constants)

    def to_frame(self, X: Any) -> Any:
        """Points as a pandas DataFrame, with the categories' labels."""
        import pandas as pd

        frame = pd.DataFrame(self.columns.labelled(self.points(X)))
        return frame.astype(dict.fromkeys(self.columns.levels, "category"))

    def _coordinates(self, U: Any) -> Array:
        """Normal or uniform coordinates as a checked array. Unlike in points, a category's are plain numbers."""
        return replace(self.columns, levels={}).array(U, "the points")

    def _scores(self, X: Array) -> Array:
        """Each column's normal score Φ⁻¹(F(x)) under its own marginal law."""
        return np.column_stack([law.normal_score(x) for law, x in zip(self.laws.values(), X.T)])

    def log_density(self, X: Array) -> Array:
        """The logarithm of the joint density: by Sklar's theorem, the marginal densities times the copulas'."""
        total = np.sum([law.logpdf(x) for law, x in zip(self.laws.values(), X.T)], axis=0)
        for columns, transform in self.dependence.blocks:
            scores = np.clip(self._scores(X)[:, columns], -_LARGEST_COPULA_SCORE, _LARGEST_COPULA_SCORE)
            total += log_copula_density(transform, scores)
        return total

    def at_normal(self, Z: Array, order: Sequence[int] | None = None) -> Array:
        """The inverse Rosenblatt transform of the standard normals ``Z``, shape (n, d), without any check.

        Column j of the result depends only on the columns of Z up to j in ``order``.
        """
        scores = self.dependence.from_normal(Z, order)
        return np.column_stack([law.at_normal(z) for law, z in zip(self.laws.values(), scores.T)])


def _built_copulas(given: Any) -> list[Any]:
    """A list of copulas from none, one or a list, each of which may still be in the study file's form."""
    if given is None:
        return []
    if not isinstance(given, list | tuple):
        given = [given]
    copulas = []
    for entry in given:
        if isinstance(entry, Mapping):
            entry = copula_from_dict(entry)
        copulas.append(entry)
    return copulas


def _as_chaospy(law: Law) -> Any:
    """The same continuous law, as a chaospy distribution."""
    import chaospy

    if isinstance(law.dist, FromChaospy):
        return law.dist.chaospy
    if law.scipy_name == "norm":
        return chaospy.Normal(law.mean(), law.std())
    if law.scipy_name == "uniform":
        return chaospy.Uniform(*law.support())
    if law.discrete:
        raise InputError(f"to_chaospy() takes continuous laws only; {law!r} is discrete.")
    low, high = law.at_normal([-_CHAOSPY_SCORE, _CHAOSPY_SCORE])
    return chaospy.UserDistribution(
        cdf=lambda x: law.cdf(x),
        pdf=lambda x: law.pdf(x),
        ppf=lambda q: law.ppf(q),
        lower=lambda: low,
        upper=lambda: high,
    )


def require_inputs(inputs: Any) -> None:
    """Refuse anything but an ``Inputs``."""
    require(isinstance(inputs, Inputs), f"inputs must be a surrogate_uq.Inputs; got {type(inputs).__name__}.")


def require_decided(inputs: Inputs) -> None:
    """Refuse inputs that still hold a decision. Its range is no law, so a probability over it would mean nothing."""
    require(
        not inputs.decisions,
        f"{', '.join(inputs.decisions)}: a choice is only for an optimisation. Give it a value or a law, or use the "
        "inputs of the result of optimize. In a study file, add [optimize].",
    )
