"""The result in a terminal or a notebook."""

import textwrap
from html import escape

import pandas as pd

from orthofuse.report import display
from orthofuse.report.story import Question, Story
from orthofuse.report.trust import TRUST, Trust
from orthofuse.terminal import short

WIDTH, MOST_ROWS = 100, 16
TOO_OLD = (
    "This result is of format 1, which is too old to give the overall effect, the spread, ranks, q-values or slopes "
    "on traits. Run the analysis again for those."
)


def _tables(story: Story) -> dict[str, pd.DataFrame]:
    result, tables = story.result, {}
    if not result.recommended:
        return {}
    if result.details.estimates is not None:
        tables["The effect overall"] = display.overall(story)
    if result.verdict == "uncertain" or result.details.estimates is None:
        ordered = pd.concat([rows.sort_values("robust_estimate") for rows in story.tasks.values()])
        table = display.tasks(story, ordered.assign(task=ordered["task"].map(short)))
        tables[f"{story.sites.capitalize()}, with robust {story.percent} intervals"] = table.iloc[
            :, : 5 + (len(story.terms) > 1)
        ]
    if story.count > 1:
        title = f"Clusters, with {result.recommended} {story.percent} intervals for their members' average effect"
        tables[title] = display.clusters(story, 4)
    if result.moderators is not None:
        tables["Slopes on traits"] = display.moderators(story)
    if result.check is not None:
        tables["The check"] = display.check(story)
    return tables


def _closing(story: Story) -> list[str]:
    old = [TOO_OLD] * (story.result.details.estimates is None)
    kinds = story.averages()["weighting"].unique() if story.result.recommended and not old else []
    return [
        *("{} gives {}.".format(*story.weighting(name)) for name in kinds),
        *story.facts(),
        *old,
        *(f"Note: {note}" for note in story.notes),
    ]


def _wrapped(line: str, first: str = "") -> str:
    return textwrap.fill(line, WIDTH, initial_indent=first, subsequent_indent="  ")


def _answers(story: Story) -> list[Question]:
    caveats = Trust(story).lines()
    return story.answers() + [Question(TRUST, caveats)] * bool(caveats)


def check_as_text(story: Story) -> str:
    table = display.check(story).rename(columns=str.strip).to_string(index=False)
    return "\n\n".join([*map(_wrapped, Trust(story).checked()), table])


def as_text(story: Story) -> str:
    count = f": {story.count:,} {story.sites if story.count > 1 else story.site}"
    blocks = [_wrapped(story.words.title + count * (not story.words.whole))]
    blocks += ["\n".join([each.question, *(_wrapped(line, "  ") for line in each.lines)]) for each in _answers(story)]
    for title, table in _tables(story).items():
        blocks.append(f"{title}\n{table.rename(columns=str.strip).to_string(index=False, max_rows=MOST_ROWS)}")
    verdict = [f"Verdict: {story.result.verdict}. {story.explanation}"] * (not story.words.whole)
    return "\n\n".join([*blocks, "\n".join(map(_wrapped, [*verdict, *_closing(story)]))])


def as_html(story: Story) -> str:
    parts = [
        f"<p><b>{escape(each.question)}</b> {'<br>'.join(map(escape, each.lines))}</p>" for each in _answers(story)
    ]
    for title, table in _tables(story).items():
        parts.append(f"<p><b>{escape(title)}</b></p>{table.to_html(index=False, max_rows=2 * MOST_ROWS)}")
    parts += [f"<p><b>Verdict: {story.result.verdict}.</b> {escape(story.explanation)}</p>"] * (not story.words.whole)
    return "".join(parts + [f"<p>{escape(line)}</p>" for line in _closing(story)])
