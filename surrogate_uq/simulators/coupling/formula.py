"""Arithmetic formulas, parsed and checked, then run on NumPy arrays. Nothing is ever passed to ``eval``."""

import ast
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import special

from ...core.errors import InputError, require, require_choice
from ...inputs.columns import NO_LEVELS, Levels

LONGEST, DEEPEST = 10_000, 50
_CONSTANTS = {"pi": np.pi, "e": np.e}
_TOKEN = re.compile(
    r"""(?:"[^"]*"|'[^']*')|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S"""
)
_SYMBOLS = {"+", "-", "*", "/", "%", "**", "^", "(", ")", ",", "<", ">", "<=", ">=", "==", "!="}


def _comparison(test: Any) -> Callable[..., Any]:
    """1 or 0, but NaN stays NaN: a failed computation must not become a number."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


_FROM_NUMPY = (
    "sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10", "abs", "sign", "floor", "ceil", "round", "degrees",
    "radians", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh", "arcsin",
    "arccos", "arctan",
)  # fmt: skip
# Name -> the function and its number of arguments (None: two or more).
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _FROM_NUMPY},
    **{name: (getattr(special, name), 1) for name in ("erf", "erfc", "gamma")},
    **{name: (getattr(np, name), 2) for name in ("atan2", "arctan2", "hypot", "pow", "minimum", "maximum")},
    "ln": (np.log, 1),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "where": (lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)), 3),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": np.add, "Sub": np.subtract, "Mult": np.multiply, "Div": np.divide, "Mod": np.mod, "Pow": np.power,
    "USub": np.negative, "UAdd": np.positive,
    "Lt": _comparison(np.less), "LtE": _comparison(np.less_equal), "Gt": _comparison(np.greater),
    "GtE": _comparison(np.greater_equal), "Eq": _comparison(np.equal), "NotEq": _comparison(np.not_equal),
}  # fmt: skip


class Formula:
    """``names`` are the variables that it may use; ``used`` are those that it does."""

    def __init__(self, text: str, names: Iterable[str], levels: Levels = NO_LEVELS) -> None:
        require(
            len(text) <= LONGEST,
            f"the formula has {len(text)} characters; the limit is {LONGEST}. Split it into outputs.",
        )
        self.text, self._names = text, list(names)
        self._levels = {name: ours for name, ours in levels.items() if isinstance(ours[0], str)}
        self._tokens: list[str] = _TOKEN.findall(text)
        depth = max(accumulate((token == "(") - (token == ")") for token in self._tokens), default=0)
        require(depth <= DEEPEST, f"the formula nests {depth} brackets; the limit is {DEEPEST}. Split it into outputs.")
        self._program = self._postfix(self._tree())
        self.used = {value for kind, value, _ in self._program if kind == "variable"}
        self.used |= {value[0] for kind, value, _ in self._program if kind == "level"}

    @property
    def extreme_of(self) -> tuple[str, list[str]] | None:
        """Its function, "max" or "min", and the variables, if it is just that."""
        *arguments, (kind, function, _) = self._program
        if (
            kind == "function"
            and function in ("max", "min", "maximum", "minimum")
            and all(step[0] == "variable" for step in arguments)
        ):
            return function[:3], [step[1] for step in arguments]
        return None

    def _tree(self) -> ast.AST:
        """Python's parser gives the structure. It sees placeholders, so that an input may be called lambda."""
        source = []
        for k, token in enumerate(self._tokens):
            operand = token[-1].isalnum() or token[-1] == "_" or len(token) > 1 and token[-1] in ".\"'"
            require(operand or token in _SYMBOLS, f"'{token}' has no meaning in the formula {self._quoted}.")
            source.append(f"t{k}" if operand else "**" if token == "^" else token)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(" ".join(source), mode="eval").body
        except SyntaxError:
            raise InputError(
                f"cannot read the formula {self._quoted}. Check its brackets, and write products with *."
            ) from None
        except (RecursionError, MemoryError):
            raise InputError("the formula chains too many operations. Split it into outputs.") from None

    @property
    def _quoted(self) -> str:
        return repr(self.text if len(self.text) <= 80 else self.text[:77] + "...")

    def _postfix(self, root: ast.AST) -> list[tuple[str, Any, int]]:
        program, pending = [], [root]
        while pending:
            step, children = self._step(pending.pop())
            program.append((*step, len(children)))
            pending.extend(children)
        return program[::-1]

    def _step(self, node: ast.AST) -> tuple[tuple[str, Any], list[Any]]:
        if isinstance(node, ast.Name):
            token = self._tokens[int(node.id[1:])]
            if token[0] in "0123456789.":
                require(np.isfinite(float(token)), f"the number {token[:30]} is too large.")
                return ("number", float(token)), []
            require(token[0] not in "\"'", f"the text {token} can only be compared with a category, by == or !=.")
            require_choice("name", token, [*self._names, *_CONSTANTS])
            if token in self._levels:
                raise InputError(
                    f"{token} is a category, not a number. Test it, as in where({token} == "
                    f'"{self._levels[token][0]}", 1, 2).'
                )
            return (("variable", token) if token in self._names else ("number", _CONSTANTS[token])), []
        if isinstance(node, ast.BinOp):
            return ("operator", type(node.op).__name__), [node.left, node.right]
        if isinstance(node, ast.UnaryOp):
            return ("operator", type(node.op).__name__), [node.operand]
        if isinstance(node, ast.Compare):
            require(len(node.ops) == 1, "write a < x < b as (a < x) * (x < b).")
            name, label = (
                self._tokens[int(n.id[1:])] if isinstance(n, ast.Name) else "?"
                for n in (node.left, node.comparators[0])
            )
            name, label = (label, name) if label in self._levels else (name, label)
            if name in self._levels and label[0] in "\"'" and isinstance(node.ops[0], ast.Eq | ast.NotEq):
                require_choice("level", label[1:-1], list(map(str, self._levels[name])))
                return ("level", (name, label[1:-1], isinstance(node.ops[0], ast.Eq))), []
            return ("operator", type(node.ops[0]).__name__), [node.left, *node.comparators]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            name = self._tokens[int(node.func.id[1:])]
            require_choice("function", name, _FUNCTIONS)
            count = _FUNCTIONS[name][1]
            right = len(node.args) == count if count else len(node.args) >= 2
            require(right, f"{name} takes {count or 'two or more'} argument(s); it was given {len(node.args)}.")
            return ("function", name), node.args
        raise InputError(
            f"cannot read the formula {self._quoted}. Use a point for decimals, and write products with *."
        )

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value, NaN or infinite where the arithmetic fails."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, value, count in self._program:
                if count:
                    function = _OPERATORS[value] if kind == "operator" else _FUNCTIONS[value][0]
                    stack[-count:] = [function(*stack[-count:])]
                elif kind == "level":
                    stack.append(1.0 * ((np.asarray(values[value[0]]) == value[1]) == value[2]))
                else:
                    stack.append(np.asarray(values[value] if kind == "variable" else value, dtype=float))
        return stack[0]
