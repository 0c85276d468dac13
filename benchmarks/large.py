"""Synthetic tables beyond memory, from Parquet files to a report: time, memory, and error beside an oracle's."""

import re
import resource
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import orthofuse
from benchmarks.common import table
from benchmarks.speed import COMMAND, in_a_process

ROWS_A_FILE, ROWS_A_TASK, COVARIATES = 1_000_000, 10_000, [f"x{k}" for k in range(10)]
Confounding = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# From the covariates (10, n) and a number of each row's task: the means of the treatment and of the untreated outcome.
DESIGNS: dict[str, Confounding] = {
    "lines": lambda x, own: (x[:5].sum(0) / 3, x[2:].sum(0) / 2),
    "curves": lambda x, own: (
        np.tanh(x[0]) + x[1] * x[2] / 2 + x[3] / 3,
        x[0] + np.sin(x[1]) + x[1] * x[2] + x[3] ** 2 / 2,
    ),
    "own slopes": lambda x, own: (np.tanh(x[0]) + own * x[1] / 2, x[0] + own * x[1] + np.sin(x[2])),
    "steps": lambda x, own: (1.0 * (x[0] + x[1] > 0) + np.sin(x[2] * x[3]), (x[0] + x[1] > 0.3) + np.sin(x[2] * x[3])),
}
RUNS = [
    *((millions * 10**6, "curves") for millions in (100, 20, 10)),
    *((10**7, design) for design in ("lines", "own slopes", "steps")),
]


def write(folder: Path, rows: int, design: str, seed: int, rows_a_task: int = ROWS_A_TASK) -> pd.DataFrame:
    """Every task has rows in every file. Returns each one's effect, and its estimate by one who knows the nuisances."""
    rng, m = np.random.default_rng([seed, rows]), rows // rows_a_task
    effect, (own, level), sums = rng.choice([0.0, 0.5, 1.0], m), rng.normal(size=(2, m)), np.zeros((2, m))
    folder.mkdir(parents=True, exist_ok=True)
    for k in range(rows // ROWS_A_FILE):
        task, x = rng.integers(m, size=ROWS_A_FILE), rng.normal(size=(len(COVARIATES), ROWS_A_FILE))
        (t, y), (dose, noise) = DESIGNS[design](x, own[task]), rng.normal(size=(2, ROWS_A_FILE))
        columns = {"task": task, "t": t + dose, "y": effect[task] * (t + dose) + level[task] + y + noise}
        frame = pd.DataFrame(columns | dict(zip(COVARIATES, x, strict=True)))
        frame.to_parquet(folder / f"part-{k:03}.parquet", use_dictionary=["task"], row_group_size=250_000)
        sums += np.bincount(task, dose * noise, m), np.bincount(task, dose**2, m)
    return pd.DataFrame({"effect": effect, "oracle": effect + sums[0] / sums[1]})


def measure(rows: int, design: str, seed: int) -> dict[str, str]:
    with TemporaryDirectory() as work:
        truth, before = write(Path(work, "rows"), rows, design, seed), resource.getrusage(resource.RUSAGE_CHILDREN)
        roles = "--task=task", "--outcome=y", "--treatment=t", "--covariates=rest"
        seconds, memory, _ = in_a_process(COMMAND, "fit", "rows", *roles, "--out=out", cwd=work)
        result, after = orthofuse.load(Path(work, "out")), resource.getrusage(resource.RUSAGE_CHILDREN)
    truth, average = truth.loc[result.tasks["task"].astype(int)].reset_index(drop=True), result.overall.iloc[0]
    errors = result.tasks["own_estimate"] - truth["effect"], truth["oracle"] - truth["effect"]
    return {
        "Rows": f"{rows // 10**6} million",
        "Confounding": design,
        "Minutes": f"{seconds / 60:.1f}",
        "CPU minutes": f"{(sum(after[:2]) - sum(before[:2])) / 60:.1f}",
        "GB": f"{memory:.2f}",
        "Sites' error over the oracle's": f"{np.sqrt((errors[0] ** 2).mean() / (errors[1] ** 2).mean()):.3f}",
        "The average's standard error": f"{average['se']:.5f}",
        "Its error, in those": f"{(average['estimate'] - truth['effect'].mean()) / average['se']:+.2f}",
        "The oracle's": f"{errors[1].mean() / average['se']:+.2f}",
    }


def main(only: str = "") -> None:
    """It takes about an hour, and 25 GB of the disk."""
    runs = [run for run in RUNS if re.search(only, f"{run[0] // 10**6} million, {run[1]}")]
    first = measure(*runs[0], 0)
    table(" | ".join(first), map(dict.values, chain([first], (measure(*run, 0) for run in runs[1:]))))
