"""Every hand-set number in the statistics has a name, and a comment that says why."""

import ast
from pathlib import Path

import pytest

import orthofuse

PACKAGES = "study", "nuisance", "models", "summaries", "fusion", "inference"
IN_FORMULAS = {0.5, *range(7)}  # halves, axes, and the coefficients of published equations


def faults(source):
    lines, found = source.splitlines(), []
    for statement in ast.parse(source).body:
        numbers = [n for n in ast.walk(statement) if isinstance(n, ast.Constant) and type(n.value) in (int, float)]
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            explained = "#" in lines[statement.end_lineno - 1] or lines[statement.lineno - 2].startswith("#")
            found += [lines[statement.lineno - 1]] if numbers and not explained else []
        else:
            found += [
                lines[n.lineno - 1].strip() for n in numbers if n.value not in IN_FORMULAS and not is_power(n, lines)
            ]
    return found


def is_power(number, lines):
    return lines[number.lineno - 1].encode()[: number.col_offset].endswith(b"2**")


def test_a_bare_number_and_an_unexplained_name_are_both_found():
    source = "A = 0.3  # why\nB = 0.4\ndef f(x):\n    return x / 2 % 2**32 > 0.8\n"
    assert faults(source) == ["B = 0.4", "return x / 2 % 2**32 > 0.8"]


@pytest.mark.parametrize("package", PACKAGES)
def test_each_constant_has_a_name_and_a_reason(package):
    files = sorted((Path(orthofuse.__file__).parent / package).glob("*.py"))
    assert files and not [f"{file.name}: {line}" for file in files for line in faults(file.read_text("utf-8"))]
