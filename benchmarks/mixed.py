"""Beside lme4's mixed model with a random slope, on synthetic sites of every size."""

import io
import re
import shutil
import subprocess
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import orthofuse
from benchmarks.common import table
from orthofuse.arrays import Array

COVARIATES = [f"x{k}" for k in range(5)]
LMER = """
suppressMessages(library(lme4)); all <- read.csv(file("stdin"))
for (d in split(all, all$replicate)) {
  start <- proc.time()
  fit <- suppressMessages(suppressWarnings(lmer(y ~ t + x0 + x1 + x2 + x3 + x4 + (1 + t | site), d)))
  sites <- ranef(fit, condVar = TRUE)$site
  cat((proc.time() - start)[1], fixef(fit)["t"], sqrt(vcov(fit)["t", "t"]), fixef(fit)["t"] + sites$t, "\\n")
}
"""
ROWS_A_DESIGN, MOST_REPLICATES, FEWEST_REPLICATES, ROWS_A_CALL = 1_600_000, 200, 20, 400_000


@dataclass(frozen=True)
class Design:
    model: str
    sites: int
    rows: tuple[int, int]  # the fewest and the most in a site, spread evenly in logarithms
    kind: str = "mixed model is true"

    def __str__(self) -> str:
        rows = " to ".join(map(str, dict.fromkeys(self.rows)))
        return f"`{self.model}`, {self.sites:,} sites of {rows}" + f", {self.kind}" * (self.kind != Design.kind)

    def draw(self, replicate: int) -> tuple[pd.DataFrame, Array]:
        rng = np.random.default_rng([self.sites, *self.rows, replicate])
        site = np.repeat(np.arange(self.sites), np.exp(rng.uniform(*np.log(self.rows), self.sites)).round().astype(int))
        x, truth = rng.normal(size=(len(site), 5)), rng.normal(1, 0.3, self.sites)
        if self.kind == "clustered effects":
            truth = rng.choice([0.0, 1.0, 2.0], self.sites)
        driver, mean = 0.5 * x[:, 0], x[:, 0] + 0.5 * x[:, 1]
        if self.kind == "curved confounding":
            curve = np.sqrt(1 + x[:, 2] ** 2) + np.tanh(x[:, 3] * x[:, 4]) - 1.35
            driver, mean = driver + curve, mean + curve
        t = (
            driver + rng.normal(size=len(site))
            if self.model == "plm"
            else 1.0 * (driver > rng.logistic(size=len(site)))
        )
        y = truth[site] * t + mean + rng.normal(size=self.sites)[site] + rng.normal(size=len(site))
        return pd.DataFrame(x, columns=COVARIATES).assign(site=site, t=t, y=y, replicate=replicate), truth


SHAPES = [(50, (20, 20)), (50, (4, 500)), (200, (500, 500)), (1000, (4, 4)), (1000, (20, 20)), (1000, (4, 100))]
DESIGNS = [Design(model, *shape) for model in ("plm", "ate") for shape in [*SHAPES, (10_000, (10, 10))]] + [
    Design(model, 200, (100, 100), kind)
    for kind in ("curved confounding", "clustered effects")
    for model in ("plm", "ate")
]


def ours(design: Design, replicate: int) -> dict[str, float]:
    """Squared errors, coverage and CPU seconds. A site that holds no comparison is given the average."""
    (frame, truth), start = design.draw(replicate), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = orthofuse.fit(frame, "site", "y", "t", COVARIATES, model=design.model, executor=1, seed=replicate)
    seconds, tasks, average = time.process_time() - start, result.tasks, result.headline.iloc[0]
    sites, own = np.full(len(truth), average["estimate"]), truth[tasks["task"]]
    sites[tasks["task"]] = tasks["robust_estimate"]
    return {
        "sites": float(np.mean((sites - truth) ** 2)),
        "average": (average["estimate"] - truth.mean()) ** 2,
        "sites covered": float(np.mean((tasks["robust_low"] <= own) & (own <= tasks["robust_high"]))),
        "average covered": average["ci_low"] <= truth.mean() <= average["ci_high"],
        "seconds": seconds,
    }


def theirs(design: Design, replicates: Array) -> pd.DataFrame:
    frames, truths = zip(*map(design.draw, replicates), strict=True)
    rows, truth = pd.concat(frames).to_csv(index=False, float_format="%.8g"), np.array(truths)
    printed = subprocess.run(["Rscript", "-e", LMER], input=rows, capture_output=True, text=True, check=True).stdout
    found = np.loadtxt(io.StringIO(printed), ndmin=2)
    errors = {"sites": ((found[:, 3:] - truth) ** 2).mean(1), "average": (found[:, 1] - truth.mean(1)) ** 2}
    return pd.DataFrame(errors | {"seconds": found[:, 0]})


def compared(design: Design, mine: pd.DataFrame, other: pd.DataFrame) -> list[str]:
    errors = [np.sqrt(mine[key].mean() / other[key].mean()) for key in ("sites", "average")]
    figures = [f"{value:.2f}" for value in (*errors, mine["sites covered"].mean(), mine["average covered"].mean())]
    return [str(design), *figures, f"{mine['seconds'].median() / other['seconds'].median():.1f}", str(len(mine))]


def _row(design: Design, replicates: int, workers: int) -> list[str]:
    rows = len(design.draw(0)[0])
    count = replicates or int(np.clip(ROWS_A_DESIGN // rows, FEWEST_REPLICATES, MOST_REPLICATES))
    calls = np.array_split(np.arange(count), min(count, max(workers, count * rows // ROWS_A_CALL)))
    mine = pd.DataFrame(Parallel(workers)(delayed(ours)(design, replicate) for replicate in range(count)))
    return compared(design, mine, pd.concat(Parallel(workers)(delayed(theirs)(design, call) for call in calls)))


def main(only: str = "", replicates: int = 0, workers: int = 2) -> None:
    has_r = shutil.which("Rscript")
    if not has_r or subprocess.run(["Rscript", "-e", "library(lme4)"], capture_output=True).returncode:
        return print("\nSkipping the mixed model: it needs R with lme4, such as Debian's package r-cran-lme4.")
    table(
        "Design | Sites' error over lme4's | The average's | Sites covered | Average covered | CPU over lme4's "
        "| Replicates",
        (_row(design, replicates, workers) for design in DESIGNS if re.search(only, str(design))),
    )
