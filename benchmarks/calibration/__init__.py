"""Coverage of every interval that the defaults recommend, on synthetic designs and on real data with no effect."""

import re
import zlib

import numpy as np
from joblib import cpu_count

from benchmarks.calibration import effects, panels, questions, real, rows, summaries
from benchmarks.calibration.measures import FEWEST_RUNS, cells, measure, summarise
from benchmarks.common import REAL_DATA, table
from orthofuse.parallel import each, gathered

REPLICATES, SEED = 200, 2028
ENOUGH = 0.6  # of the replicates; where fewer give pooled intervals, more are drawn until as many do
GROUPS = {
    "From summaries": summaries.DESIGNS,
    "From rows": rows.DESIGNS,
    "Panels and many confounders": panels.DESIGNS,
    "Other effects": effects.DESIGNS,
    "On real data": real.DESIGNS,
}
HEADER = (
    "Design | Tasks | Noisiest fifth | Clusters | Pooled | Pooled bias | Q rejects | Separated | Falsely | "
    "Membership | RMSE | Width | Refused"
)


def run(cell: tuple[str, str, int]) -> tuple[list[str], list[str]]:
    """The design's row in each of the two tables."""
    group, name, replicates = cell
    design, runs, answers, pooled = GROUPS[group][name], [], [], 0
    while len(runs) < replicates or FEWEST_RUNS <= pooled < ENOUGH * replicates:
        rng = np.random.default_rng([SEED, zlib.crc32(name.encode()), len(runs)])
        trial = design.draw(rng)
        result = trial.analyse()
        runs.append(measure(result, trial.truth, trial.cluster))
        answers.append(questions.answered(result, trial, rng))
        pooled += "pooled" in runs[-1]
    return [name, *cells(design, summarise(runs))], [name, *questions.cells(design, list(filter(None, answers)))]


def main(only: str = "", replicates: int = REPLICATES, workers: int | None = None) -> None:
    """`only` is a regular expression for the groups' titles and the designs' names."""
    for group, designs in GROUPS.items():
        work = [(group, name, replicates) for name in designs if re.search(only, f"{group}: {name}")]
        if designs is real.DESIGNS and not REAL_DATA.is_dir():
            print(f"\nSkipping what needs {REAL_DATA}: set ORTHOFUSE_REAL_DATA to its folder.")
        elif work:
            print(f"\n{group}")
            done = gathered(each(run, work, workers or cpu_count()))
            for k, header in enumerate((HEADER, questions.HEADER)):
                table(header, (both[k] for both in done))
