"""Arithmetic formulas, parsed and checked, then run on NumPy arrays. Nothing is ever passed to ``eval``.

A formula is cut into tokens, Python's parser arranges them in a tree, and the tree becomes a list of instructions in
postfix order, which a stack runs.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from ..core.errors import InputError, require, require_choice
from .columns import NO_LEVELS, Levels

LONGEST = 10_000  # characters
DEEPEST = 50  # nested brackets
_CONSTANTS = {"pi": np.pi, "e": np.e}
_QUOTES = "\"'"
_TOKEN = re.compile(
    r"""(?:"[^"]*"|'[^']*')"""  # a label in quotes
    r"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"  # a number
    r"|[^\W\d]\w*"  # a name
    r"|\*\*|[<>=!]=|\S"  # a symbol
)
_SYMBOLS = {"+", "-", "*", "/", "%", "**", "^", "(", ")", ",", "<", ">", "<=", ">=", "==", "!="}


def _comparison(test: Any) -> Callable[..., Any]:
    """Wrap a comparison so that it gives 1 or 0, but NaN for NaN: a failed computation must not become a number."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


_FROM_NUMPY = (
    "sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10", "abs", "sign", "floor", "ceil", "round", "degrees",
    "radians", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh", "arcsin",
    "arccos", "arctan",
)  # fmt: skip
# For each name, the function and its number of arguments. None stands for two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _FROM_NUMPY},
    **{name: (getattr(special, name), 1) for name in ("erf", "erfc", "gamma")},
    **{name: (getattr(np, name), 2) for name in ("atan2", "arctan2", "hypot", "pow", "minimum", "maximum")},
    "ln": (np.log, 1),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "where": (lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)), 3),
}
# By the name of the operator's class in ``ast``.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": np.add, "Sub": np.subtract, "Mult": np.multiply, "Div": np.divide, "Mod": np.mod, "Pow": np.power,
    "USub": np.negative, "UAdd": np.positive,
    "Lt": _comparison(np.less), "LtE": _comparison(np.less_equal), "Gt": _comparison(np.greater),
    "GtE": _comparison(np.greater_equal), "Eq": _comparison(np.equal), "NotEq": _comparison(np.not_equal),
}  # fmt: skip


class _LevelTest(NamedTuple):
    """The comparison of a category with one of its labels, as in ``metal == "steel"``."""

    name: str
    label: str
    equal: bool  # true for ==, false for !=

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return 1 where the test holds, and 0 elsewhere."""
        has_label = np.asarray(values[self.name]) == self.label
        return 1.0 * (has_label == self.equal)


class _Instruction(NamedTuple):
    """One step of a formula. It takes ``arity`` values off the stack, and puts one on it."""

    kind: Literal["number", "variable", "level", "operator", "function"]
    value: Any  # the number; the ``_LevelTest``; or the name of the variable, operator or function
    arity: int = 0


class Formula:
    """A checked formula, which is called with its variables' values by name.

    ``names`` are the variables that it may use, and ``levels`` the labels of those that are categories. The attribute
    ``used`` holds the variables that it does use.
    """

    def __init__(self, text: str, names: Iterable[str], levels: Levels = NO_LEVELS) -> None:
        require(
            len(text) <= LONGEST,
            f"the formula has {len(text)} characters; the limit is {LONGEST}. Split it into outputs.",
        )
        self.text = text
        self._names = list(names)
        # A category whose levels are numbers is used as a number.
        self._levels = {name: labels for name, labels in levels.items() if isinstance(labels[0], str)}
        self._tokens: list[str] = _TOKEN.findall(text)
        depth = _bracket_depth(self._tokens)
        require(depth <= DEEPEST, f"the formula nests {depth} brackets; the limit is {DEEPEST}. Split it into outputs.")
        self._program = self._postfix(self._tree())
        self.used = {step.value for step in self._program if step.kind == "variable"}
        self.used |= {step.value.name for step in self._program if step.kind == "level"}

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return the formula's value for numbers or arrays. It is NaN or infinite where the arithmetic fails."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, value, arity in self._program:
                if kind == "variable":
                    stack.append(np.asarray(values[value], dtype=float))
                elif kind == "number":
                    stack.append(np.asarray(value, dtype=float))
                elif kind == "level":
                    stack.append(value.evaluate(values))
                elif kind == "operator":
                    stack[-arity:] = [_OPERATORS[value](*stack[-arity:])]
                else:
                    function, _ = _FUNCTIONS[value]
                    stack[-arity:] = [function(*stack[-arity:])]
        return stack[0]

    @property
    def extreme_of(self) -> tuple[str, list[str]] | None:
        """The pair ("max", ["a", "b"]) for a formula that is just max(a, b), and likewise for min. Otherwise None."""
        *arguments, last = self._program
        if last.kind != "function" or last.value not in ("max", "min", "maximum", "minimum"):
            return None
        if any(step.kind != "variable" for step in arguments):
            return None
        return last.value.removesuffix("imum"), [step.value for step in arguments]

    @property
    def _quoted(self) -> str:
        """The formula as a message shows it."""
        if len(self.text) > 80:
            return repr(self.text[:77] + "...")
        return repr(self.text)

    def _tree(self) -> ast.AST:
        """Return the formula's structure, from Python's parser.

        The parser sees token k as the name ``tk`` unless it is a symbol, so that an input may be called lambda.
        """
        source = []
        for k, token in enumerate(self._tokens):
            if _is_operand(token):
                source.append(f"t{k}")
            else:
                require(token in _SYMBOLS, f"'{token}' has no meaning in the formula {self._quoted}.")
                source.append(token.replace("^", "**"))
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

    def _token_of(self, node: ast.Name) -> str:
        """Return the token that a name in the tree stands for."""
        return self._tokens[int(node.id.removeprefix("t"))]

    def _postfix(self, root: ast.AST) -> list[_Instruction]:
        """Return the tree's instructions, each after its operands'. A long sum would be too deep for recursion."""
        program = []
        pending = [root]
        while pending:
            instruction, operands = self._translate(pending.pop())
            program.append(instruction)
            pending.extend(operands)
        return program[::-1]

    def _translate(self, node: ast.AST) -> tuple[_Instruction, Sequence[ast.AST]]:
        """Return the instruction for one node of the tree, and the nodes that give its operands."""
        if isinstance(node, ast.Name):
            return self._operand(self._token_of(node)), []
        if isinstance(node, ast.BinOp):
            return _Instruction("operator", type(node.op).__name__, 2), [node.left, node.right]
        if isinstance(node, ast.UnaryOp):
            return _Instruction("operator", type(node.op).__name__, 1), [node.operand]
        if isinstance(node, ast.Compare):
            require(len(node.ops) == 1, "write a < x < b as (a < x) * (x < b).")
            test = self._level_test(node)
            if test is not None:
                return _Instruction("level", test), []
            return _Instruction("operator", type(node.ops[0]).__name__, 2), [node.left, *node.comparators]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            return _function_call(self._token_of(node.func), len(node.args)), node.args
        raise InputError(
            f"cannot read the formula {self._quoted}. Use a point for decimals, and write products with *."
        )

    def _operand(self, token: str) -> _Instruction:
        """Return the instruction for a number, a variable or a constant. A variable hides a constant of its name."""
        if token[0] in "0123456789.":
            require(np.isfinite(float(token)), f"the number {token[:30]} is too large.")
            return _Instruction("number", float(token))
        require(token[0] not in _QUOTES, f"the text {token} can only be compared with a category, by == or !=.")
        require_choice("name", token, [*self._names, *_CONSTANTS])
        if token in self._levels:
            raise InputError(
                f'{token} is a category, not a number. Test it, as in where({token} == "{self._levels[token][0]}", 1, '
                "2)."
            )
        if token in self._names:
            return _Instruction("variable", token)
        return _Instruction("number", _CONSTANTS[token])

    def _level_test(self, node: ast.Compare) -> _LevelTest | None:
        """Return a comparison as the test of a category against a label, in either order. None if it is not one."""
        left = node.left
        right = node.comparators[0]
        operator = node.ops[0]
        if not (
            isinstance(left, ast.Name) and isinstance(right, ast.Name) and isinstance(operator, ast.Eq | ast.NotEq)
        ):
            return None
        if self._token_of(right) in self._levels:
            name = self._token_of(right)
            quoted = self._token_of(left)
        else:
            name = self._token_of(left)
            quoted = self._token_of(right)
        if name not in self._levels or quoted[0] not in _QUOTES:
            return None
        label = quoted[1:-1]
        require_choice("level", label, map(str, self._levels[name]))
        return _LevelTest(name, label, equal=isinstance(operator, ast.Eq))


def _bracket_depth(tokens: Iterable[str]) -> int:
    """Return the most brackets that are open at once."""
    depth = 0
    deepest = 0
    for token in tokens:
        if token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        deepest = max(deepest, depth)
    return deepest


def _is_operand(token: str) -> bool:
    """Return whether a token is a name, a number or a quoted label, and not a symbol."""
    last = token[-1]
    if last.isalnum() or last == "_":
        return True
    return len(token) > 1 and (last == "." or last in _QUOTES)  # as in 2. or "steel"


def _function_call(name: str, given: int) -> _Instruction:
    """Return the instruction that calls a function with ``given`` arguments, if it takes that many."""
    require_choice("function", name, _FUNCTIONS)
    _, arity = _FUNCTIONS[name]
    if arity is None:
        require(given >= 2, f"{name} takes two or more argument(s); it was given {given}.")
    else:
        require(given == arity, f"{name} takes {arity} argument(s); it was given {given}.")
    return _Instruction("function", name, given)
