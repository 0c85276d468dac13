"""The small language of transforms and filters, such as `log(DOLLAREL / KWH)` or `SOLAR != 1`. Nothing is executed."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import SettingsError

FUNCTIONS: dict[str, Any] = {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
HELP = f"Use columns (odd names in `backticks`), + - * / **, comparisons, in, and, or, not, {', '.join(FUNCTIONS)}."


class Formula:
    """Truth is 1 or 0, and NaN where a missing value leaves it open."""

    def __init__(self, text: str) -> None:
        self.text, self._quoted = text, re.findall(r"`([^`]+)`", text)
        number = iter(range(len(self._quoted)))
        plain = re.sub(r"`[^`]+`", lambda _: f" _quoted{next(number)} ", text).strip()
        try:
            self._tree = ast.parse(plain, mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            raise SettingsError(f"Cannot read the formula {text!r}. {HELP}") from None
        called = [node.func for node in ast.walk(self._tree) if isinstance(node, ast.Call)]
        found = (node for node in ast.walk(self._tree) if isinstance(node, ast.Name) and node not in called)
        self.names = list(dict.fromkeys(self._name(node) for node in found))

    def _name(self, node: ast.Name) -> str:
        return self._quoted[int(node.id[7:])] if re.fullmatch(r"_quoted\d+", node.id) else node.id

    def evaluate(self, column: Callable[[str], pd.Series], numbers: Callable[[str], pd.Series]) -> pd.Series:
        """`column` gives a column as it is, for comparisons, and `numbers` insists on numbers."""

        def walk(node: ast.expr, read: Callable[[str], pd.Series] = numbers) -> Any:
            match node:
                case ast.Name():
                    return read(self._name(node))
                case ast.Constant(value=int() | float() as value):
                    return float(value)
                case ast.Constant(value=str() as value) if read is column:
                    return value
                case ast.UnaryOp(op=ast.USub()):
                    return -walk(node.operand)
                case ast.UnaryOp(op=ast.Not()):
                    return 1 - abs(np.sign(walk(node.operand)))
                case ast.BinOp() if type(node.op) in OPERATORS:
                    return OPERATORS[type(node.op)](walk(node.left), walk(node.right))
                case ast.BoolOp():
                    return reduce(_either if isinstance(node.op, ast.Or) else _both, map(walk, node.values))
                case ast.Compare():
                    sides = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
                    return reduce(_both, (compare(*side) for side in sides))
                case ast.Call(func=ast.Name(id="missing"), args=[argument], keywords=[]):
                    return pd.isna(walk(argument, column)) * 1.0
                case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
                    return FUNCTIONS[name](walk(argument))
            raise SettingsError(f"The formula {self.text!r} cannot use {ast.unparse(node)!r}. {HELP}")

        def compare(left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
            if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple) and right.elts:
                found = reduce(_either, (compare(left, ast.Eq(), item) for item in right.elts))
                return found if isinstance(op, ast.In) else 1 - found
            textual = any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in (left, right))
            one, other = (walk(side, column if textual else numbers) for side in (left, right))
            return OPERATORS[type(op)](one, other) * np.where(pd.isna(one) | pd.isna(other), np.nan, 1.0)

        try:
            with np.errstate(all="ignore"):
                answer = walk(self._tree)
        except (TypeError, KeyError):
            raise SettingsError(f"The formula {self.text!r} mixes things that do not go together. {HELP}") from None
        if not isinstance(answer, pd.Series):
            raise SettingsError(f"The formula {self.text!r} names no column.")
        return answer.astype(float)


def _both(one: Any, other: Any) -> Any:
    answer = abs(np.sign(one * other))
    return answer.mask((one == 0) | (other == 0), 0.0) if isinstance(answer, pd.Series) else answer


def _either(one: Any, other: Any) -> Any:
    return 1 - _both(1 - abs(np.sign(one)), 1 - abs(np.sign(other)))
