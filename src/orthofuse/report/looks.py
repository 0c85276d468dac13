"""What is new at a look, in words."""

from collections.abc import Sequence

from orthofuse.errors import some
from orthofuse.inference.sequences import Finding
from orthofuse.report.story import Story


def news(story: Story, findings: Sequence[Finding]) -> list[str]:
    lines, none = [], "1" if story.words.ratio else "zero"
    for row in story.last_look():
        rounded, said = story.rounded[row.term], []
        now = f"{rounded(row.estimate)} ({rounded.span(row.sequence_low, row.sequence_high)} over all looks)"
        for side, word in ((1, "above"), (-1, "below")):
            found = [each for each in findings if (each.term, each.side) == (row.term, side)]
            if any(each.kind == "effect" for each in found):
                said.append(f"The average effect is now clearly {word} {none}: {now}.")
            elif any(each.kind == "moved" for each in found):
                said.append(f"The average effect has moved clearly {word} what earlier looks gave, to {now}.")
            if names := [story.name(each.which) for each in found if each.kind == "task"]:
                said.append(f"Now clearly {word} the other {story.sites}: {some(names)}.")
        lines += [story.about(row.term, text) for text in said]
    return lines
