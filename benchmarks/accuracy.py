"""The default rule on synthetic designs, from summaries and from rows."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

import orthofuse
from benchmarks.common import table
from orthofuse.arrays import renumber
from orthofuse.inference.verdict import adjusted_rand
from orthofuse.parallel import each

REPLICATES, REPLICATES_FROM_ROWS = 300, 60
# The gap between three clusters, the spread about their centres, and one task's distance, in typical standard errors.
DESIGNS = {
    "13 apart": (13, 0, 0),
    "6 apart": (6, 0, 0),
    "4 apart": (4, 0, 0),
    "2 apart": (2, 0, 0),
    "1 apart": (1, 0, 0),
    "one effect": (0, 0, 0),
    "spread of 1": (0, 1, 0),
    "spread of 4": (0, 4, 0),
    "one outlier, at 8": (0, 0, 8),
    "13 apart, spread 0.25": (13, 0.25, 0),
    "13 apart, spread 0.5": (13, 0.5, 0),
}


def covered(tasks: pd.DataFrame, kind: str, truth: np.ndarray) -> float:
    return float(((tasks[f"{kind}_low"] <= truth) & (truth <= tasks[f"{kind}_high"])).mean())


def from_summaries(cell: tuple[str, int, bool]) -> list[object]:
    name, m, unequal = cell
    (gap, spread, outlier), runs = DESIGNS[name], []
    for replicate in range(REPLICATES):
        rng = np.random.default_rng([2026, replicate, m])
        error = 3 ** rng.uniform(-0.5, 0.5, m) if unequal else np.ones(m)
        centre = gap * rng.integers(3, size=m) + outlier * (np.arange(m) == 0)
        cluster, truth = renumber(centre), centre + spread * rng.normal(size=m)
        own = truth + error * rng.normal(size=m)
        result = orthofuse.fuse(own, error)
        tasks, precision = result.tasks, np.bincount(cluster, error**-2)
        estimates = {"fused": tasks["estimate"], "robust": tasks["robust_estimate"], "own": own}
        estimates["oracle"] = (np.bincount(cluster, own / error**2) / precision)[cluster]
        runs.append(
            {key: np.mean((values - truth) ** 2) for key, values in estimates.items()}
            | {
                "ari": adjusted_rand(cluster, tasks["cluster"].to_numpy()),
                "separated": result.verdict == "separated",
                "coverage": covered(tasks, "robust", truth),
                "pooled": covered(tasks, "ci", truth),
                "average": covered(tasks, "ci", (np.bincount(cluster, truth / error**2) / precision)[cluster]),
                "width": np.mean(tasks["robust_high"] - tasks["robust_low"]),
                "oracle width": np.mean(2 * 1.96 * precision[cluster] ** -0.5),
            }
        )
    frame = pd.DataFrame(runs)
    mean, called = frame.mean(), frame[frame["separated"]].mean()
    pooled = f"{called['pooled']:.2f}" + (f" ({called['average']:.2f})" if spread else "")
    clustered = bool(gap or not spread)
    return [
        *(name, m, "unequal" if unequal else "equal"),
        f"{mean['ari']:.3f}" if clustered else "",
        f"{np.sqrt(mean['fused'] / mean['oracle']):.2f}" if clustered else "",
        f"{mean['separated']:.0%}",
        pooled if mean["separated"] >= 0.1 else "",
        f"{mean['coverage']:.3f}",
        f"{np.sqrt(mean['robust'] / mean['own']):.2f}",
        f"{mean['width'] / mean['oracle width']:.2f}" if not spread else "",
    ]


def from_rows(cell: tuple[str, float, float]) -> list[object]:
    """50 tasks of 30 rows, with five covariates, two of which confound."""
    name, gap, spread = cell
    task, runs = np.arange(1500) // 30, []
    for replicate in range(REPLICATES_FROM_ROWS):
        rng = np.random.default_rng([2027, replicate])
        truth, x = gap * rng.integers(3, size=50) + spread * rng.normal(size=50), rng.normal(size=(1500, 5))
        t = (x[:, 0] + x[:, 1]) / 2 + rng.normal(size=1500)
        y = truth[task] * t + x[:, 0] + np.sin(x[:, 1]) + rng.normal(size=1500)
        with warnings.catch_warnings(action="ignore", category=orthofuse.OrthofuseWarning):
            frame = pd.DataFrame(x).assign(task=task, y=y, t=t)
            tasks = orthofuse.fit(frame, "task", "y", "t", "rest", executor=1).tasks
        own = (np.abs(tasks["own_estimate"] - truth) < 1.96 * tasks["own_se"]).mean()
        runs.append((covered(tasks, "robust", truth), own))
    return [name, *(f"{value:.3f}" for value in np.mean(runs, 0))]


def main() -> None:
    cells = list(product(DESIGNS, (20, 200), (False, True)))
    table(
        "Design | Tasks | Errors | ARI | RMSE / oracle | Separated | Pooled coverage there | Robust coverage | "
        "Robust RMSE / own | Robust width / oracle",
        (row for _, row in sorted(each(from_summaries, cells))),
    )
    small = [
        ("one effect", 0, 0),
        ("clusters 0.3 apart", 0.3, 0),
        ("clusters 1 apart", 1, 0),
        ("spread of 0.3", 0, 0.3),
    ]
    table(
        "Effects | Robust coverage | Coverage of own estimate ± 1.96 own_se",
        (r for _, r in sorted(each(from_rows, small))),
    )
