"""Every hand-set number in the statistics has a name, and a comment that says why. And they stay few."""

import ast
from pathlib import Path

import pytest

import orthofuse

PACKAGES = "study", "nuisance", "models", "summaries", "fusion", "inference"
IN_FORMULAS = {0.5, *range(7)}  # halves, axes, and the coefficients of published equations
MOST = 152  # half of the 304 that `count` finds in the statistics of 7fe2d3b


def numbers_in(node):
    return [n for n in ast.walk(node) if isinstance(n, ast.Constant) and type(n.value) in (int, float)]


def bare(node, lines):
    return [n for n in numbers_in(node) if n.value not in IN_FORMULAS and not is_power(n, lines)]


def faults(source):
    lines, found = source.splitlines(), []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            explained = "#" in lines[statement.end_lineno - 1] or lines[statement.lineno - 2].startswith("#")
            found += [lines[statement.lineno - 1]] if numbers_in(statement) and not explained else []
        else:
            found += [lines[n.lineno - 1].strip() for n in bare(statement, lines)]
    return found


def count(source):
    """Each entry of a tuple, a dict or a record counts, a grid counts once, and what follows from others does not."""
    lines = source.splitlines()

    def entries(node):
        record = isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id.istitle()
        if record or isinstance(node, ast.Tuple):
            return sum(map(entries, node.args if record else node.elts))
        if isinstance(node, ast.Dict):  # whose ones and zeros are switches
            return sum(n.value not in (0, 1) for n in numbers_in(node))
        derived = any(isinstance(n, ast.Name) and n.id.isupper() for n in ast.walk(node))
        return bool(bare(node, lines) if derived else numbers_in(node))

    assignment = ast.Assign | ast.AnnAssign
    return sum(entries(s.value) if isinstance(s, assignment) else len(bare(s, lines)) for s in ast.parse(source).body)


def is_power(number, lines):
    return lines[number.lineno - 1].encode()[: number.col_offset].endswith(b"2**")


def test_a_bare_number_and_an_unexplained_name_are_both_found():
    source = "A = 0.3  # why\nB = 0.4\ndef f(x):\n    return x / 2 % 2**32 > 0.8\n"
    assert faults(source) == ["B = 0.4", "return x / 2 % 2**32 > 0.8"]


@pytest.mark.parametrize("package", PACKAGES)
def test_each_constant_has_a_name_and_a_reason(package):
    files = sorted((Path(orthofuse.__file__).parent / package).glob("*.py"))
    assert files and not [f"{file.name}: {line}" for file in files for line in faults(file.read_text("utf-8"))]


def test_a_number_cannot_hide_from_the_count():
    source = "A, B = 0.3, 3\nC = A / 2\nD = {'x': 7, 'on': 1}\nE = Effort(A, 8, 9)\nG = linspace(0, 8, 9)\nf(0.8, 2)\n"
    assert count(source) == 2 + 0 + 1 + 2 + 1 + 1


def test_the_constants_stay_few():
    root = Path(orthofuse.__file__).parent
    files = [root / "arrays.py", *(file for package in PACKAGES for file in (root / package).glob("*.py"))]
    assert sum(count(file.read_text("utf-8")) for file in files) <= MOST
