import doctest
import re
import sys

import pandas
import pytest
from support import ROOT, shell

import orthofuse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALL_PAGES = [*PAGES, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "benchmarks").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_python_examples_run(here, page):
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(block, names)
    assert len(names) > 2


def test_links_lead_somewhere():
    links = [page.parent / link for page in ALL_PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []


def test_the_manual_names_functions_that_exist():
    named = [pair for page in ALL_PAGES for pair in re.findall(r"`(\w+/\w+\.py):(\w+)`", page.read_text())]
    assert len(named) > 10
    assert [name for file, name in named if f"def {name}(" not in (ROOT / "src/orthofuse" / file).read_text()] == []


def test_every_public_name_is_documented_and_importing_loads_nothing_heavy():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in orthofuse.__all__ if name not in manual or not hasattr(orthofuse, name)] == []
    assert shell(sys.executable, "-c", "import sys, orthofuse.cli; print('numpy' in sys.modules)").stdout == "False\n"


def test_the_examples_in_public_docstrings_run(here):
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for name in orthofuse.__all__:
        examples = finder.find(getattr(orthofuse, name), name, globs={"orthofuse": orthofuse, "pandas": pandas})
        assert name.endswith(("Error", "Warning")) or any(found.examples for found in examples), name
        assert sum(runner.run(found).failed for found in examples) == 0
