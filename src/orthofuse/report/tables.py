"""Tables to take away: the main results in LaTeX and in Markdown, and CSV files that a spreadsheet opens safely."""

import re
from pathlib import Path

import pandas as pd

from orthofuse.files import write_whole
from orthofuse.report.rounding import number
from orthofuse.report.story import MOST_CLUSTERS_LISTED, Story

LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "−": "$-$", "∞": r"$\infty$"}
LATEX |= {"–": "--", "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}"}
LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}
Rows = list[list[str]]
FORMULA = re.compile(r"\s*[=+\-@\t\r]")
PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")


def _rows(story: Story, term: str) -> Rows:
    result, rounded, rows = story.result, story.rounded[term], []
    logs, averages = ", in logarithms" * rounded.ratio, story.averages()
    for row in averages[averages["term"] == term].to_dict("records"):
        label = f"Average, {name if '-' in (name := story.weighting(row['weighting'])[0]) else name.lower()}"
        rows.append([label, rounded(row["estimate"]), rounded.span(row["ci_low"], row["ci_high"])])
    if story.count > 1:
        sd, low, high, *new = result.spread.set_index("term").loc[term]
        rows.append([f"Standard deviation over {story.sites}{logs}", rounded.plain(sd), rounded.plain.span(low, high)])
        rows.append([f"A new {story.site}", "", rounded.span(*new)])
    clusters = result.clusters[result.clusters["term"] == term]
    pooled = ["estimate", "ci_low", "ci_high"]
    columns = pooled if result.recommended == "pooled" else ["robust_estimate", "robust_low", "robust_high"]
    for cluster, size, value, *limits in clusters[["cluster", "size", *columns]].itertuples(index=False):
        if 1 < len(clusters) <= MOST_CLUSTERS_LISTED:
            label = f"Cluster {cluster} ({size:,} {story.site if size == 1 else story.sites})"
            rows.append([label, rounded(value), rounded.span(*limits)])
    if (table := result.moderators) is not None:
        for row in table[table["term"] == term].iloc[1:].to_dict("records"):
            value, low, high = (number(row[key], row["se"]) for key in pooled)
            rows.append([f"Slope on {row['trait']}{logs}", value, f"{low} to {high}"])
    return [[term, "", ""]] * (len(story.terms) > 1) + rows


def _content(story: Story, label: str) -> tuple[Rows, str]:
    """The header and the rows, and the note."""
    result, header = story.result, ["", story.words.label, f"{story.percent} interval"]
    if not result.recommended:
        return [header], f"{label}{story.explanation}"
    clusters = "take the clusters as known" if result.recommended == "pooled" else "allow for the choice of members"
    note = (
        f"{label}{story.count:,} {story.sites}. {story.words.meaning} Random effects, their deviation and any slopes "
        f"are by REML. Verdict on the clusters: {result.verdict}; their intervals {clusters}."
    )
    return [header, *(row for term in story.terms for row in _rows(story, term))], note


def as_markdown(story: Story, label: str) -> str:
    def safe(text: str) -> str:
        return re.sub(r"([\\|*_`<>\[\]$])", r"\\\1", " ".join(text.split()))

    rows, note = _content(story, label)
    header, *body = (f"| {' | '.join(map(safe, row))} |" for row in rows)
    return "\n".join([f"**{safe(story.words.title)}**", "", header, "|:--|--:|--:|", *body, "", safe(note), ""])


def as_latex(story: Story, label: str) -> str:
    def safe(text: str) -> str:
        return "".join(LATEX.get(letter, letter) for letter in " ".join(text.split()))

    rows, note = _content(story, label)
    header, *body = (rf"{' & '.join(map(safe, row))} \\" for row in rows)
    table = [r"\begin{tabular}{lrr}", r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    caption, small = rf"\caption{{{safe(story.words.title)}}}", rf"\par\smallskip{{\footnotesize {safe(note)}\par}}"
    return "\n".join(
        [r"% Needs \usepackage{booktabs}", r"\begin{table}", r"\centering", caption, *table, small, r"\end{table}", ""]
    )


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a user's text as a formula."""
    if isinstance(cell, list):
        cell = "; ".join(map(str, cell))
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) and not PLAIN_NUMBER.fullmatch(cell) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    text = table.select_dtypes(exclude=["number", "bool"])
    content = table.assign(**{name: column.map(_as_text) for name, column in text.items()}).to_csv(index=False)
    # Excel needs the byte-order mark to read anything beyond ASCII.
    write_whole(path, content if content.isascii() else "\ufeff" + content)
