"""Coverage of every interval that the defaults recommend, on synthetic designs and on real data with no effect."""

import re

from joblib import cpu_count

from benchmarks.calibration import awkward, beside, effects, laws, panels, places, questions, real, rows, summaries
from benchmarks.calibration.measures import cells, measure, summarise
from benchmarks.common import REAL_DATA, generator, table
from orthofuse.parallel import each, gathered

REPLICATES, SEED = 100, 2241
GROUPS = {
    "From summaries": summaries.DESIGNS,
    "From rows": rows.DESIGNS,
    "Panels and many confounders": panels.DESIGNS,
    "Other effects": effects.DESIGNS,
    "Awkward tables": awkward.DESIGNS,
    "On real data": real.DESIGNS,
    "Whole sites treated": laws.DESIGNS,
    "Nests and mixes": places.DESIGNS,
}
HEADER = (
    "Design | Tasks | Noisiest fifth | Clusters | Pooled | Pooled bias | Q rejects | Separated | Falsely | "
    "Membership | RMSE | Width | Refused"
)


def run(cell: tuple[str, str, int, int]) -> list[list[str]]:
    """The design's row in each of the tables."""
    group, name, replicates, seed = cell
    design, runs, answers, rivals, shares = GROUPS[group][name], [], [], [], []
    for replicate in range(int(min(replicates, design.most_replicates))):
        trial = design.draw(rng := generator(seed, name, replicate))
        result = trial.analyse()
        runs.append(measure(result, trial.truth, trial.cluster))
        answers.append(questions.answered(result, trial, rng))
        rivals.append(beside.compared(result, trial, design))
        shares.append(places.explained(result, trial))
    rows = (
        cells(design, summarise(runs)),
        questions.cells(design, list(filter(None, answers))),
        beside.cells(design, [each for each in rivals if each is not None]),
        places.cells(list(filter(None, shares))),
    )
    return [[name, *row] for row in rows]


def main(only: str = "", replicates: int = REPLICATES, workers: int | None = None, seed: int = SEED) -> None:
    """`only` is a regular expression for the groups' titles and the designs' names."""
    for group, designs in GROUPS.items():
        work = [(group, name, replicates, seed) for name in designs if re.search(only, f"{group}: {name}")]
        if designs in (real.DESIGNS, laws.DESIGNS) and not REAL_DATA.is_dir():
            print(f"\nSkipping what needs {REAL_DATA}: set ORTHOFUSE_REAL_DATA to its folder.")
        elif work:
            print(f"\n{group}")
            done = gathered(each(run, work, workers or cpu_count()))
            for k, header in enumerate((HEADER, questions.HEADER, beside.HEADER, places.HEADER)):
                if found := [each[k] for each in done if each[k][1:]]:
                    table(header, found)
