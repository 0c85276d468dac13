"""The small language of transforms and filters, such as `log(DOLLAREL / KWH)` or `SOLAR != 1`. Nothing is executed."""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import SettingsError, suggestion
from orthofuse.table import comparisons
from orthofuse.table.table import Table

FUNCTIONS: dict[str, Any] = {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
RELATIONS: dict[type, Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
HELP = (
    f"Use columns (odd names in `backticks`), + - * / **, comparisons, in, and, or, not, {', '.join(FUNCTIONS)}, "
    "lag(x, 1) and diff(x, 1)."
)
LOOKS_BACK = re.compile(r"\b(lag|diff)\s*\(")
QUOTE_DATES = " Put a date in quotes, as in day <= '2020-03-31'."


class Formula:
    """Truth is 1 or 0, and NaN where a missing value leaves it open."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._quoted = {f"_quoted{k}": name for k, name in enumerate(re.findall(r"`([^`]+)`", text))}
        stand_ins = iter(self._quoted)
        plain = re.sub(r"`[^`]+`", lambda _: f" {next(stand_ins)} ", text).strip()
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(plain, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            hint = QUOTE_DATES * bool(re.search(r"\d[-/.]\d+[-/.]\d", text))
            raise SettingsError(f"Cannot read the formula {text!r}. {HELP}{hint}") from None
        called = [node.func for node in ast.walk(self._tree) if isinstance(node, ast.Call)]
        found = (node for node in ast.walk(self._tree) if isinstance(node, ast.Name) and node not in called)
        self.names = list(dict.fromkeys(self._quoted.get(node.id, node.id) for node in found))

    def evaluate(self, table: Table) -> pd.Series:
        try:
            with np.errstate(all="ignore"):
                answer = self._number(self._tree, table)
        except (RecursionError, OverflowError):
            raise SettingsError(f"The formula {self.text[:80]!r} is too long, or holds too large a number.") from None
        if not isinstance(answer, pd.Series):
            raise SettingsError(f"The formula {self.text!r} names no column.")
        return answer.astype(float)

    def _column(self, node: ast.Name, table: Table) -> Any:
        return table.cells.need(self._quoted.get(node.id, node.id))

    def _number(self, node: ast.expr, table: Table) -> Any:
        match node:
            case ast.Name():
                name = self._column(node, table)
                return table.numbers(name, QUOTE_DATES * comparisons.holds_dates(table, name))
            case ast.Constant(value=int() | float() as value):
                return np.float64(value)
            case ast.UnaryOp(op=ast.USub()):
                return -self._number(node.operand, table)
            case ast.UnaryOp(op=ast.Not()):
                return 1 - abs(np.sign(self._number(node.operand, table)))
            case ast.BinOp(op=ast.Sub()) if (days := self._days_between(node, table)) is not None:
                return days
            case ast.BinOp() if type(node.op) in ARITHMETIC:
                return ARITHMETIC[type(node.op)](self._number(node.left, table), self._number(node.right, table))
            case ast.BoolOp():
                values = (self._number(value, table) for value in node.values)
                return reduce(_either if isinstance(node.op, ast.Or) else _both, values)
            case ast.Compare():
                sides = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
                return reduce(_both, (self._compare(*side, table) for side in sides))
            case ast.Call(func=ast.Name(id="missing"), args=[ast.Name() as column], keywords=[]):
                return table.missing(self._column(column, table)) * 1.0
            case ast.Call(func=ast.Name(id="missing"), args=[argument], keywords=[]):
                return np.isnan(self._number(argument, table)) * 1.0
            case ast.Call(func=ast.Name(id=function), args=[argument], keywords=[]) if function in FUNCTIONS:
                return FUNCTIONS[function](self._number(argument, table))
            case ast.Call(func=ast.Name(id="lag" | "diff" as function), args=[argument, *more], keywords=[]):
                steps = [getattr(each, "value", None) for each in more] or [1]
                now = self._number(argument, table)
                if len(steps) == 1 and type(steps[0]) is int and steps[0] > 0 and isinstance(now, pd.Series):
                    before = table.lags.earlier(now, steps[0])
                    return before if function == "lag" else now - before
        raise self._cannot_use(node)

    def _cannot_use(self, node: ast.AST) -> SettingsError:
        what = ast.unparse(node) or type(node).__name__.lower()
        return SettingsError(f"The formula {self.text!r} cannot use {what!r}. {HELP}")

    def _days_between(self, node: ast.BinOp, table: Table) -> pd.Series | None:
        moments: list[Any] = []
        for side in (node.left, node.right):
            if isinstance(side, ast.Name) and comparisons.holds_dates(table, self._column(side, table)):
                moments.append(table.dates(self._column(side, table)))
            elif isinstance(side, ast.Constant) and isinstance(side.value, str):
                moments.append(comparisons.span_of(side.value, table.conventions.date_order)[0])
            else:
                return None
        return (moments[0] - moments[1]) / np.timedelta64(1, "D")

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr, table: Table) -> Any:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set) and right.elts:
            found = reduce(_either, (self._compare(left, ast.Eq(), item, table) for item in right.elts))
            return found if isinstance(op, ast.In) else 1 - found
        if type(op) not in RELATIONS:
            raise self._cannot_use(op)
        relation, answer = RELATIONS[type(op)], None
        match left, right:
            case ast.Name() as column, ast.Constant(value=str() | int() as value):
                answer = comparisons.with_value(table, self._column(column, table), relation, value)
            case ast.Constant(value=str() | int() as value), ast.Name() as column:
                mirrored = comparisons.MIRRORED.get(relation, relation)
                answer = comparisons.with_value(table, self._column(column, table), mirrored, value)
            case ast.Name() as one, ast.Name() as other:
                answer = comparisons.with_column(table, self._column(one, table), relation, self._column(other, table))
        if answer is None:
            return comparisons.truth(relation, self._number(left, table), self._number(right, table))
        return answer


def _both(one: Any, other: Any) -> Any:
    answer = abs(np.sign(one * other))
    return answer.mask((one == 0) | (other == 0), 0.0) if isinstance(answer, pd.Series) else answer


def _either(one: Any, other: Any) -> Any:
    return 1 - _both(1 - abs(np.sign(one)), 1 - abs(np.sign(other)))


def resolve(table: Table, text: Any, remedy: str = "") -> Any:
    """The column that the text names, however oddly, or else its `Formula`. `remedy` ends any error."""
    cells = table.cells
    if isinstance(text, str) and cells.find(text) is None and re.fullmatch("`[^`]+`", text):
        text = text[1:-1]
    elif isinstance(text, str) and cells.find(text) is None and re.search(r"[-+*/(<>=`]| (in|and|or) |^not ", text):
        try:
            formula = Formula(text)
        except SettingsError as error:
            raise SettingsError(f"{error}{suggestion(text, cells.frame.columns)}") from None
        if all(cells.find(name) is None for name in formula.names) and suggestion(text, cells.frame.columns):
            cells.need(text, remedy)
        for name in formula.names:
            cells.need(name, remedy)
        return formula
    return cells.need(text, remedy)


def sources(table: Table, text: Any, remedy: str = "") -> list[Any]:
    """The columns that a name or a formula reads."""
    found = resolve(table, text, remedy)
    return [table.cells.need(name) for name in found.names] if isinstance(found, Formula) else [found]


def read(table: Table, text: Any, reader: Callable[[Table, Any], pd.Series], remedy: str = "") -> pd.Series:
    """A formula's numbers, or a column as `reader` gives it."""
    found = resolve(table, text, remedy)
    return found.evaluate(table) if isinstance(found, Formula) else reader(table, found)
