"""Writes the report: one self-contained HTML page, with its tables and figures beside it."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from orthofuse.errors import some
from orthofuse.report.changes import Changes
from orthofuse.report.tables import write_csv
from orthofuse.report.wording import Wording, number
from orthofuse.result import Result

MOST_IN_THE_MATRIX, MOST_TABLE_ROWS, MOST_CLUSTERS = 200, 3000, 30
HEADLINES = {
    "separated": "The effects fall into clear groups",
    "uncertain": "Read the estimates one by one",
    "homogeneous": "One effect may hold everywhere",
}
Studies = dict[str, tuple[Result, float, float]]  # each study's result, its pooled estimate, and that one's error


@dataclass(frozen=True)
class Addendum:
    """What a recipe adds. `caveat`, beside the verdict, and `section` are Jinja texts, which may use `values`."""

    caveat: str = ""
    section: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Callable[[], Any]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)  # for the terminal
    hidden: tuple[str, ...] = ()  # settings that are too long to show


@dataclass(frozen=True)
class Page:
    result: Result
    wording: Wording
    source: str
    synthetic: bool
    features: pd.DataFrame
    rows_read: int
    settings: dict[str, Any]
    changes: Changes | None
    addendum: Addendum = field(default_factory=Addendum)

    def closing_lines(self) -> list[str]:
        """What the terminal adds to the result's summary."""
        lines = [f"{self.wording.meaning} {self.wording.estimand}".strip(), *self.addendum.lines]
        if self.changes:
            lines.append(f"Since the last run: {' '.join(self.changes.lines)}")
        return lines


def _figures(page: Page) -> Iterator[tuple[str, Any]]:
    from orthofuse.figures import clusters, diagnostics
    from orthofuse.figures.forest import forest

    result, label = page.result, page.wording.label
    yield "forest", forest(result.tasks, label, result._level)
    first = result.tasks.drop_duplicates("task").sort_values(["cluster", "robust_estimate", "own_estimate"])
    if clusters.are_states(first["task"]):
        yield "map", clusters.state_map(first, "estimate" if result.verdict == "separated" else "robust_estimate")
    yield "path", clusters.fusion_path(result.candidates, label)
    shown = np.unique(np.linspace(0, len(first) - 1, MOST_IN_THE_MATRIX).round().astype(int))
    yield "coclustering", clusters.coclustering(result.coclustering(first["task"].iloc[shown].tolist()))
    if not result.diagnostics.empty:
        yield "learners", diagnostics.learner_fit(result.diagnostics)
    if "clipped" in result.diagnostics:
        yield "overlap", diagnostics.overlap(result.diagnostics)
    yield from ((name, draw()) for name, draw in page.addendum.figures.items())


def write_report(page: Page, out: Path) -> None:
    from matplotlib.colors import to_hex

    from orthofuse.figures.style import cluster_colours, save

    result, images = page.result, {}
    for name, figure in _figures(page):
        save(figure, out / "figures" / name)
        images[name] = base64.b64encode((out / "figures" / f"{name}.svg").read_bytes()).decode()
    tables = {"tasks": result.tasks, "clusters": result.clusters, "features": page.features}
    tables |= {"candidates": result.candidates[["clusters", "criterion", "chosen"]], "left_out": result.left_out}
    tables |= {} if result.diagnostics.empty else {"diagnostics": result.diagnostics}
    tables |= page.addendum.tables
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")

    templates = Environment(loader=PackageLoader("orthofuse.report", ""), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"number": number, "some": some, "count": "{:,.0f}".format}
    count = int(result.tasks["cluster"].max()) + 1
    html = templates.get_template("page.html").render(
        page=page,
        result=result,
        words=page.wording,
        images=images,
        headline=HEADLINES[result.verdict] if result._recommends else "These data cannot measure the effect",
        recommends=result._recommends,
        percent=result._percent,
        caveat=templates.from_string(page.addendum.caveat),
        section=templates.from_string(page.addendum.section),
        **page.addendum.values,
        colours=[to_hex(colour) for colour in cluster_colours(count)],
        terms=list(result.tasks["term"].unique()),
        tasks=result.tasks.drop_duplicates("task"),
        facts=result._facts(),
        limits={"matrix": MOST_IN_THE_MATRIX, "rows": MOST_TABLE_ROWS, "clusters": MOST_CLUSTERS},
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    (out / "report.html").write_text(html, encoding="utf-8")
