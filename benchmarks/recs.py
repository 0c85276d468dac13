"""The paper's analysis over ten seeds, and the default one, on the RECS extract."""

import numpy as np
import pandas as pd

import orthofuse
from benchmarks.common import have_extract, on_the_extract, table
from orthofuse.estimator.infer import cluster_table, pooled
from orthofuse.machinery.artifacts import read_json
from orthofuse.stages.fuse import fused_of
from orthofuse.stages.pilot import evidence_of

STAGES = ("ingest", "screen", "nuisance", "pilot", "fuse", "report")
NAMED = ["VA", "KY", "AL", "OK", "TN"]


def paper(seed: int, slopes: list[pd.Series]) -> list[object]:
    with on_the_extract(STAGES[:-1], f"seed={seed}", "recs.checks=false", preset="paper") as job:
        evidence, fused = evidence_of(job)["study"], fused_of(job, "study")
    clusters = cluster_table(evidence, fused.label, pooled(evidence, fused, job.params.fusion()))
    slopes.append(pd.Series(evidence.estimate[:, 0], evidence.names))
    described = (
        f"{row['estimate']:.3f} ± {row['se']:.3f} ({', '.join(row['members']) if row['size'] < 9 else row['size']})"
        for row in clusters.to_dict("records")
    )
    return [seed, len(clusters), "; ".join(described)]


def main() -> None:
    if not have_extract():
        return
    slopes: list[pd.Series] = []
    table("Seed | Clusters | Standardised slope ± SE (states)", (paper(seed, slopes) for seed in range(10)))
    own = pd.DataFrame(slopes)
    ranks = own.mean().rank()
    table(
        "State | Own slope, mean over seeds | Rank from the lowest",
        ([s, f"{own[s].mean():.2f}", int(ranks[s])] for s in NAMED),
    )

    robust, rows = [], []
    for seed in range(3):
        with on_the_extract(STAGES, f"seed={seed}", f"recs.checks={seed == 0}") as job:
            result, metrics = orthofuse.load(job.reports), read_json(job.reports / "metrics.json")
        robust.append(result.tasks["robust_estimate"])
        rows.append(
            [
                seed,
                result.verdict,
                ", ".join(f"{e:.2f} ({n})" for e, n in result.clusters[["estimate", "size"]].itertuples(False)),
            ]
        )
        if not seed:
            ends = result.tasks.sort_values("robust_estimate").iloc[[0, 25, -1]]
            print(
                f"\n{ends[['task', 'robust_estimate', 'robust_low', 'robust_high']].round(2)}\n{result.heterogeneity}"
            )
            print({key: round(value, 3) for key, value in metrics.items() if key.startswith("pooled")})
    table("Seed | Verdict | Pooled cluster elasticities (states)", rows)
    print(f"\nCorrelations of the seeds' robust estimates: {np.corrcoef(robust)[np.triu_indices(3, 1)].round(3)}")
