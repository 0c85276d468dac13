"""One replicate of the paper's study, with every estimator on the same nuisance fits; and the scores over many."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, one_thread, renumber
from orthofuse.fusion.penalties import from_partition
from orthofuse.fusion.problem import Convergence
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.fusing import Fused, fuse_tasks, pooled, solve
from orthofuse.inference.pilots import Pilots, pilots_from
from orthofuse.inference.verdict import adjusted_rand
from orthofuse.models.adapter import as_model
from orthofuse.models.ate import ATE
from orthofuse.models.did import DiD
from orthofuse.nuisance.scores import Scores
from orthofuse.runner import answer, on, score
from orthofuse.simulation import rivals
from orthofuse.simulation.designs import CLUSTERS, Design, generate
from orthofuse.specification import Specification
from orthofuse.study.admission import Account
from orthofuse.study.reading import read_study
from orthofuse.summaries.summary import summarise

LOW_NOISE = 0.42  # gives the per-task error in the paper's DiD table, which does not state its noise
# Nor does it state LightGBM's settings. These give about its per-task errors on PLM and ATE.
PAPER_TREES: dict[str, Any] = {"num_leaves": 4, "n_estimators": 50, "learning_rate": 0.05, "force_col_wise": True}
CELL = ["protocol", "model", "delta", "estimator"]
METRICS = ["rmse", "wrmse", "ari", "coverage", "wrmse_normalised", "width"]


@dataclass(frozen=True)
class Replicate:
    protocol: str  # "paper" or "default"
    model: str  # "plm", "ate", "did" or "did_low_noise"
    number: int
    deltas: tuple[float, ...]
    seed: int = 0
    size: float = 1.0
    spread: float = 0.0

    def draw(self, delta: float) -> Design:
        seed = int(np.random.SeedSequence([self.seed, self.number]).generate_state(1)[0])
        noise = LOW_NOISE if self.model == "did_low_noise" else 1.0
        return generate(self.model[:3], delta, seed=seed, size=self.size, noise=noise, spread=self.spread)


def gather(replicate: Replicate, design: Design) -> Scores:
    name, paper = replicate.model[:3], replicate.protocol == "paper"
    model, learners = as_model(name), []
    if paper:
        from lightgbm import LGBMClassifier, LGBMRegressor

        model = {"ate": ATE(clip=0.05), "did": DiD(clip=0.05)}.get(name, model)
        learners = [LGBMRegressor(**PAPER_TREES), LGBMClassifier(**PAPER_TREES)]
    spec = Specification("task", "y", "t", design.covariates, model, *learners)
    spec = replace(
        spec, seed=replicate.number, folds="single" if paper else 5, pre_outcome="y0" if name == "did" else None
    )
    return score(spec, read_study(design.frame, spec.roles, model), on(1)).required(strict=True)


def shifted(scores: Scores, change: Array) -> Scores:
    """The scores had each effect been larger by `change`, with nothing refitted.

    For ATE and DiD that adds a constant to the treated outcomes, which any learner absorbs. For PLM it holds only
    with the default learner, which takes the treatment's part out of the outcome first.
    """
    rows, change = scores.rows, change[scores.by.task, None]
    return replace(scores, rows=rows | {"moment": rows["moment"] + change * rows["curvature"][:, 0]})


def run_replicate(replicate: Replicate) -> pd.DataFrame:
    """A row for each delta, estimator, setting and task."""
    frames, first = [], None
    with one_thread():
        for delta in replicate.deltas:
            design = replicate.draw(delta)
            if first is None or (replicate.protocol, replicate.model) == ("paper", "plm"):
                first = gather(replicate, design), design.theta
            scores = shifted(first[0], design.theta - first[1])
            pilots = pilots_from(summarise(as_model(replicate.model[:3]), scores, ["t"]))
            halves = np.bincount(design.cluster, scores.n / 2)
            shared = {"truth": design.theta, "cluster": design.cluster, "cluster_rows": halves[design.cluster]}
            for name, setting, columns in _estimates(pilots, replicate.protocol, design.cluster, scores.counts):
                frames.append(
                    pd.DataFrame({"delta": delta, "estimator": name, "setting": setting, **shared, **columns})
                )
    return pd.concat(frames).assign(protocol=replicate.protocol, model=replicate.model, replicate=replicate.number)


def _estimates(pilots: Pilots, protocol: str, truth: Array, rows: Array) -> Iterator[tuple[str, str, dict[str, Array]]]:
    paper = Fusion("paper")
    ours = paper if protocol == "paper" else Fusion("auto")
    a, b = pilots.scale(paper)[1] * pilots.curvature[:, 0, 0], pilots.own.values[:, 0]

    def columns(theta: Array, fusion: Fusion = paper, label: Array | None = None) -> dict[str, Array]:
        """Every estimator gets the sandwich interval of the tasks that share its value."""
        fused = Fused(theta.reshape(-1, 1), Convergence("given", 0, None))
        found = {name: values[fused.label, 0] for name, values in pooled(pilots, fused, fusion).items()}
        interval = {"estimate": found["estimate"], "low": found["ci_low"], "high": found["ci_high"]}
        return interval | {"label": fused.label if label is None else label}

    yield "per_task", "", columns(b)
    for (name, extra), c in product((("armul_k-1", -1), ("armul_k", 0), ("armul_k+1", 1)), (1, 10, 100)):
        theta, label = rivals.armul(a, b, c / np.sqrt(rows), CLUSTERS + extra)
        yield name, f"C={c}", columns(theta, label=label)
    yield "cn", "", columns(rivals.cluster_norm(a, b))
    for penalty, sparsity in product((0.1, 1, 10), repeat=2):
        yield "fc", f"lambda={penalty} mu={sparsity}", columns(rivals.flexible_clustering(a, b, penalty, sparsity)[0])
    yield "metag", "", columns(rivals.metag(a, b))
    for penalty in (0.001, 0.01):
        yield f"fixed_{penalty}", "", columns(fuse_tasks(pilots, Fusion("fixed", penalty=penalty)).theta)
    fused = fuse_tasks(pilots, ours)
    yield "adaptive", "", columns(fused.theta, ours)
    yield "oracle", "", columns(solve(pilots, from_partition(renumber(truth)), ours).theta, ours)
    if protocol == "default":
        yield "paper_rule", "", columns(fuse_tasks(pilots, paper).theta)
        tasks = answer(Specification(fusion=ours), pilots, fused, Account()).tasks
        robust = {name: tasks[f"robust_{name}"].to_numpy() for name in ("estimate", "low", "high")}
        yield "robust", "", robust | {"label": fused.label}


def score_replicates(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell, setting and replicate. `wrmse` is not normalised, as in the paper's table."""
    square = (rows["estimate"] - rows["truth"]) ** 2
    groups = rows.assign(
        square=square,
        weighted=square * rows["cluster_rows"],
        coverage=rows["truth"].between(rows["low"], rows["high"]),
        width=rows["high"] - rows["low"],
    ).groupby([*CELL, "setting", "replicate"])
    scores = groups[["coverage", "width"]].mean()
    scores["rmse"] = np.sqrt(groups["square"].mean())
    scores["wrmse"] = np.sqrt(groups["weighted"].sum())
    scores["wrmse_normalised"] = scores["wrmse"] / np.sqrt(groups["cluster_rows"].sum())
    truth, found, where = rows["cluster"].to_numpy(), rows["label"].to_numpy(), groups.indices
    scores["ari"] = [adjusted_rand(truth[where[key]], found[where[key]]) for key in scores.index]
    return scores.reset_index()


def best_settings(scores: pd.DataFrame) -> pd.DataFrame:
    """As in the paper, a rival with a grid keeps the setting that did best in the cell, judged by the truth."""
    means = scores.groupby([*CELL, "setting"], as_index=False)["wrmse"].mean()
    return means.loc[means.groupby(CELL)["wrmse"].idxmin(), [*CELL, "setting"]]


def averaged(scores: pd.DataFrame) -> pd.DataFrame:
    """Means over replicates, with Monte Carlo standard errors in the columns that end in `_se`."""
    groups = scores.groupby(CELL)
    parts = [groups.size().rename("replicates"), groups[METRICS].mean(), groups[METRICS].sem().add_suffix("_se")]
    return pd.concat([*parts, groups["setting"].first()], axis=1).reset_index()
