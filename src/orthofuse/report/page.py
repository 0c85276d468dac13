"""Writes the report: one self-contained HTML page, with its tables and figures beside it."""

import base64
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from orthofuse import saved
from orthofuse.arrays import SLIGHT
from orthofuse.errors import OrthofuseError, some
from orthofuse.inference.answers import Answers
from orthofuse.inference.looks import Finding
from orthofuse.report import display
from orthofuse.report.addendum import Addendum
from orthofuse.report.changes import Comparison, news
from orthofuse.report.metrics import headline
from orthofuse.report.rounding import number
from orthofuse.report.story import Story
from orthofuse.report.tables import as_latex, as_markdown, write_csv
from orthofuse.report.trust import Trust
from orthofuse.report.wording import wording_of
from orthofuse.summaries.transport import UNLIKE

MOST_IN_THE_MATRIX, MOST_TABLE_ROWS, MOST_CLUSTERS, MOST_PATHS = 200, 5000, 30, 24
# The tables that are CSV files too, where a result has them.
TABLES = (
    "tasks",
    "clusters",
    "left_out",
    "overall",
    "spread",
    "influence",
    "influential_rows",
    "moderators",
    "explained",
)
MORE_TABLES = "events", "group_time", "paths", "donors", "nesting", "composition", "looks", "check"


@dataclass(frozen=True)
class Page:
    """A result, and what only the pipeline knows of it."""

    result: Answers
    source: str = ""
    features: pd.DataFrame | None = None
    rows_read: int | None = None
    changes: Comparison | None = None
    findings: list[Finding] = field(default_factory=list)  # that hold over all looks, and are new at this one
    addendum: Addendum = field(default_factory=Addendum)
    metrics: dict[str, Any] = field(default_factory=dict)

    def closing_lines(self) -> list[str]:
        """What the terminal adds to the result's summary."""
        words = wording_of(self.result)
        lines = [words.say(f"{words.meaning} {words.estimand}").strip(), *self.addendum.lines]
        if self.changes:
            lines.append(words.say(f"Since the last run: {' '.join(self.changes.lines)}"))
        return lines + self.news()

    def news(self) -> list[str]:
        return news(Story(self.result), self.findings) if self.findings else []


def _figures(page: Page, story: Story) -> Iterator[tuple[str, Any]]:
    from orthofuse.report.figures import clusters, diagnostics, over_time, questions
    from orthofuse.report.figures.forest import forest

    result, label = page.result, story.words.label
    if result.recommended and story.count > 1:
        shape, fit = result.details.distribution, result.details.trait_fit
        yield "distribution", questions.distribution(shape, result.headline, result.spread, label, story.site)
        yield "ranks", questions.ranks(result.tasks, story.sites)
        for k, (name, values) in enumerate(result.details.traits.dropna().items()):
            fitted = fit[fit["trait"] == name]
            yield f"trait_{k + 1}", questions.trait(values, result.tasks, fitted, label)
    if result.recommended and result.composition is not None:
        unlike = result.diagnostics["task"][result.diagnostics[UNLIKE] > SLIGHT]
        yield "mix", questions.on_the_mix(result.tasks, unlike, label, story.sites)
    if result.recommended and result.events is not None:
        yield "events", over_time.event_study(result.events, label)
    if result.paths is not None:
        drawn = result.paths[result.paths["task"].isin(story.drawn(MOST_PATHS))]
        yield "paths", over_time.paths(drawn, story.words.outcome_words or story.words.outcome, story.name)
    if result.looks is not None:
        yield "looks", over_time.over_looks(result.looks, label)
    yield "forest", forest(result.tasks, label, result.level, story.sites)
    first = result.tasks.drop_duplicates("task").sort_values(["cluster", "robust_estimate", "own_estimate"])
    if clusters.are_states(first["task"]):
        yield "map", clusters.state_map(first, result.verdict == "separated", story.rounded[story.terms[0]])
    yield "path", clusters.fusion_path(result.candidates, label)
    shown = np.unique(np.linspace(0, len(first) - 1, MOST_IN_THE_MATRIX).round().astype(int))
    yield "coclustering", clusters.coclustering(result.coclustering(first["task"].iloc[shown].tolist()), story.sites)
    if result.diagnostics.columns.astype(str).str.startswith("r2 ").any():
        yield "learners", diagnostics.learner_fit(result.diagnostics)
    if "clipped" in result.diagnostics:
        yield "overlap", diagnostics.overlap(result.diagnostics, story.sites)
    yield from ((name, draw()) for name, draw in page.addendum.figures.items())


def _tables(page: Page, trust: Trust) -> dict[str, pd.DataFrame]:
    result = page.result
    tables = {name: getattr(result, name) for name in TABLES + MORE_TABLES}
    tables |= {"looks_apart": result.details.looks_apart, "sensitivity": trust.bounds, "features": page.features}
    tables["candidates"] = result.candidates[["clusters", "criterion", "chosen"]]
    tables |= {} if result.diagnostics.empty else {"diagnostics": result.diagnostics}
    return {name: table for name, table in tables.items() if table is not None} | page.addendum.tables


def write_report(page: Page, out: Path) -> None:
    """Into an empty folder."""
    from orthofuse.report.figures.style import save, with_ratios

    result, story, images = page.result, Story(page.result), {}
    for name, figure in _figures(page, story):
        save(with_ratios(figure, story.words.label) if story.words.ratio else figure, out / "figures" / name)
        images[name] = base64.b64encode((out / "figures" / f"{name}.svg").read_bytes()).decode()
    for name, table in _tables(page, trust := Trust(story)).items():
        write_csv(table, out / f"{name}.csv")
    templates = Environment(loader=PackageLoader("orthofuse.report", ""), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"number": number, "some": some, "count": "{:,.0f}".format, "say": story.words.say}
    html = templates.get_template("page.html").render(
        page=page,
        result=result,
        story=story,
        trust=trust,
        words=story.words,
        display=display,
        images=images,
        caveat=templates.from_string(page.addendum.caveat),
        section=templates.from_string(page.addendum.section),
        **page.addendum.values,
        limits={"matrix": MOST_IN_THE_MATRIX, "rows": MOST_TABLE_ROWS, "clusters": MOST_CLUSTERS, "paths": MOST_PATHS},
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    label = "SYNTHETIC data. " * story.words.synthetic
    texts = {
        "report.html": html,
        "table.tex": as_latex(story, label),
        "table.md": as_markdown(story, label),
    }
    looked = {} if result.looks is None else {"looks": int(result.looks["look"].max()), "news": page.news()}
    texts["metrics.json"] = json.dumps(headline(result) | looked | page.metrics, indent=2) + "\n"
    for name, text in texts.items():
        (out / name).write_text(text, encoding="utf-8")
    saved.write(result, out)


def write_in_place(result: Answers, folder: Path) -> Path:
    """For the library. Files are moved in once all are made, and any others that an earlier report left go."""
    record = folder / ".report-files"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = record.read_text("utf-8").splitlines() if record.exists() else []
        with TemporaryDirectory(prefix=".partial", dir=folder) as aside:
            write_report(Page(result), Path(aside))
            names = [path.relative_to(aside).as_posix() for path in Path(aside).rglob("*") if path.is_file()]
            (folder / "figures").mkdir(exist_ok=True)
            for name in names:
                Path(aside, name).replace(folder / name)
        for path in [*folder.glob("*.csv"), *folder.glob("figures/*")]:
            if path.relative_to(folder).as_posix() in set(earlier) - set(names):
                path.unlink()
        record.write_text("\n".join(sorted(names)), "utf-8")
    except OSError as error:
        raise OrthofuseError(f"Cannot write a report in {folder}: {error.strerror}. Choose another folder.") from error
    return folder / "report.html"
