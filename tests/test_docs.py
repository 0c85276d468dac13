import doctest
import os
import re
import sys
from pathlib import Path

import pandas
import pytest
from support import REAL_DATA, ROOT, shell, study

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


@pytest.mark.scenario
@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "file", "figures"),
    [
        ("tutorial.md", "STAR.csv", ["11 to 20", "31 (23 to 44)", "between −46 and 81"]),
        ("laws.md", "castle.csv", ["0.02 to 0.20"]),
        ("panels.md", "orange_juice.parquet", ["−3.32 to −2.37"]),
        ("panels.md", "seds_state_year.csv", ["−0.23"]),
        ("differences.md", "konstantopoulos2011.csv", []),
        ("differences.md", "STAR.csv", ["31%"]),
        ("your-data.md", "sites.csv", []),
    ],
)
def test_the_commands_print_the_figures_that_the_manual_quotes(here, name, file, figures):
    page = (ROOT / "docs" / name).read_text()
    (block,) = [block for block in re.findall(r"```sh\n(.*?)```", page, re.S) if f"orthofuse fit {file}" in block]
    if (REAL_DATA / file).exists():
        Path(file).symlink_to(REAL_DATA / file)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = shell("sh", "-ec", block, env=os.environ | {"PATH": path}).stdout
    for text in (page, printed):
        assert [figure for figure in figures if figure not in " ".join(text.split())] == []


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
def test_the_tutorial_runs_in_python(here):
    Path("STAR.csv").symlink_to(REAL_DATA / "STAR.csv")
    (block,) = re.findall(r"```pycon\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S)
    example = doctest.DocTestParser().get_doctest(block, {}, "tutorial", None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0 and Path("star/report.html").exists()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [
        (page.parent / path if path else page, anchor)
        for page in ALL_PAGES
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert links and [path for path, _ in links if not path.exists()] == []
    assert [(path, anchor) for path, anchor in links if anchor and anchor not in anchors(path)] == []


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 18_000


def test_the_manual_names_functions_that_exist():
    named = [pair for page in ALL_PAGES for pair in re.findall(r"`(\w+/\w+\.py):(\w+)`", page.read_text())]
    assert len(named) > 10
    assert [name for file, name in named if f"def {name}(" not in (ROOT / "src/orthofuse" / file).read_text()] == []


def test_every_public_name_is_documented_and_importing_loads_nothing_heavy():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in orthofuse.__all__ if name not in manual or not hasattr(orthofuse, name)] == []
    assert shell(sys.executable, "-c", "import sys, orthofuse.cli; print('numpy' in sys.modules)").stdout == "False\n"


def test_reading_a_table_loads_no_fitting():
    code = "import sys, orthofuse.pipeline.analysis, orthofuse.pipeline.stages.ingest; print(*sys.modules)"
    loaded = set(shell(sys.executable, "-c", code).stdout.split())
    assert "pandas" in loaded and not loaded & {"orthofuse.runner", "scipy.optimize", "sklearn", "lightgbm"}


def test_the_examples_in_public_docstrings_run(here):
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for name in orthofuse.__all__:
        examples = finder.find(getattr(orthofuse, name), name, globs={"orthofuse": orthofuse, "pandas": pandas})
        assert name.endswith(("Error", "Warning")) or any(found.examples for found in examples), name
        assert sum(runner.run(found).failed for found in examples) == 0


@pytest.mark.scenario
def test_the_commands_for_sites_run(here):
    page = (ROOT / "docs" / "scale.md").read_text()
    Path("study.yaml").write_text(re.findall(r"```yaml\n(.*?)```", page, re.S)[0])
    names = {"y": "stay", "t": "drug", "x1": "age", "x2": "severity"}
    study([1], binary=True).rename(columns=names).drop(columns="site").to_csv("patients.csv", index=False)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell("sh", "-ec", re.findall(r"```sh\n(.*?)```", page, re.S)[0], env=os.environ | {"PATH": path})
    assert orthofuse.load("report").tasks.task.tolist() == ["north"]
