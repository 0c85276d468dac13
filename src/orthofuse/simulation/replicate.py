"""One replicate of the study: every estimator on the same nuisance fits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, one_thread, renumber
from orthofuse.estimator.analysis import Analysis
from orthofuse.estimator.evidence import Evidence, from_scores
from orthofuse.estimator.fusing import Fused, fuse_tasks, solve
from orthofuse.estimator.infer import Background, infer, pooled
from orthofuse.estimator.prepare import prepare
from orthofuse.estimator.roles import Roles, as_model
from orthofuse.fusion.penalties import from_partition
from orthofuse.fusion.problem import Convergence
from orthofuse.fusion.settings import Fusion
from orthofuse.models.ate import ATE
from orthofuse.models.did import DiD
from orthofuse.simulation import rivals
from orthofuse.simulation.designs import CLUSTERS, Design, generate

LOW_NOISE = 0.42  # gives the per-task error in the paper's DiD table, which does not state its noise
# Nor does it state LightGBM's settings. These give about its per-task errors on PLM and ATE.
PAPER_TREES: dict[str, Any] = {"num_leaves": 4, "n_estimators": 50, "learning_rate": 0.05, "force_col_wise": True}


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


def gather(replicate: Replicate, design: Design) -> Evidence:
    name, paper = replicate.model[:3], replicate.protocol == "paper"
    model, learners = as_model(name), []
    if paper:
        from lightgbm import LGBMClassifier, LGBMRegressor

        model = {"ate": ATE(clip=0.05), "did": DiD(clip=0.05)}.get(name, model)  # type: ignore[assignment]
        learners = [LGBMRegressor(**PAPER_TREES), LGBMClassifier(**PAPER_TREES)]
    roles = Roles("task", "y", ["t"], design.covariates, pre_outcome="y0" if name == "did" else None)
    study = prepare(design.frame, roles, model, *learners)
    analysis = Analysis(model, folds="single" if paper else 5, seed=replicate.number)
    return from_scores(model, analysis.score(study, 1).required(strict=True), study.terms)


def shifted(evidence: Evidence, change: Array) -> Evidence:
    """The evidence had each effect been larger by `change`, with nothing refitted.

    For ATE and DiD that adds a constant to the treated outcomes, which any learner absorbs. For PLM it holds only
    with the default learner, which takes the treatment's part out of the outcome first.
    """
    assert evidence.model is not None and evidence.scores is not None
    rows, change = evidence.scores.rows, change[evidence.scores.by.task, None]
    scores = replace(evidence.scores, rows=rows | {"moment": rows["moment"] + change * rows["curvature"][:, 0]})
    return from_scores(evidence.model, scores, evidence.terms)


def run_replicate(replicate: Replicate) -> pd.DataFrame:
    """A row for each delta, estimator, setting and task."""
    frames, first = [], None
    with one_thread():
        for delta in replicate.deltas:
            design = replicate.draw(delta)
            if first is None or (replicate.protocol, replicate.model) == ("paper", "plm"):
                evidence = gather(replicate, design)
                first = evidence, design.theta
            else:
                evidence = shifted(first[0], design.theta - first[1])
            assert evidence.scores is not None
            halves = np.bincount(design.cluster, evidence.scores.n / 2)
            shared = {"truth": design.theta, "cluster": design.cluster, "cluster_rows": halves[design.cluster]}
            for name, setting, columns in _estimates(evidence, replicate.protocol, design.cluster):
                frames.append(
                    pd.DataFrame({"delta": delta, "estimator": name, "setting": setting, **shared, **columns})
                )
    return pd.concat(frames).assign(protocol=replicate.protocol, model=replicate.model, replicate=replicate.number)


def _estimates(evidence: Evidence, protocol: str, truth: Array) -> Iterator[tuple[str, str, dict[str, Array]]]:
    paper = Fusion("paper")
    ours = paper if protocol == "paper" else Fusion("auto")
    a, b = evidence.scale(paper)[1] * evidence.curvature[:, 0, 0], evidence.own.values[:, 0]

    def columns(theta: Array, fusion: Fusion = paper, label: Array | None = None) -> dict[str, Array]:
        """Every estimator gets the sandwich interval of the tasks that share its value."""
        fused = Fused(theta.reshape(-1, 1), Convergence("given", 0, None))
        found = {name: values[fused.label, 0] for name, values in pooled(evidence, fused, fusion).items()}
        interval = {"estimate": found["estimate"], "low": found["ci_low"], "high": found["ci_high"]}
        return interval | {"label": fused.label if label is None else label}

    yield "per_task", "", columns(b)
    assert evidence.scores is not None
    rows = evidence.scores.counts
    for (name, extra), c in product((("armul_k-1", -1), ("armul_k", 0), ("armul_k+1", 1)), (1, 10, 100)):
        theta, label = rivals.armul(a, b, c / np.sqrt(rows), CLUSTERS + extra)
        yield name, f"C={c}", columns(theta, label=label)
    yield "cn", "", columns(rivals.cluster_norm(a, b))
    for penalty, sparsity in product((0.1, 1, 10), repeat=2):
        yield "fc", f"lambda={penalty} mu={sparsity}", columns(rivals.flexible_clustering(a, b, penalty, sparsity)[0])
    yield "metag", "", columns(rivals.metag(a, b))
    for penalty in (0.001, 0.01):
        yield f"fixed_{penalty}", "", columns(fuse_tasks(evidence, Fusion("fixed", penalty=penalty)).theta)
    fused = fuse_tasks(evidence, ours)
    yield "adaptive", "", columns(fused.theta, ours)
    yield "oracle", "", columns(solve(evidence, from_partition(renumber(truth)), ours).theta, ours)
    if protocol == "default":
        yield "paper_rule", "", columns(fuse_tasks(evidence, paper).theta)
        tasks = infer(evidence, fused, ours, Background()).tasks
        robust = {name: tasks[f"robust_{name}"].to_numpy() for name in ("estimate", "low", "high")}
        yield "robust", "", robust | {"label": fused.label}
