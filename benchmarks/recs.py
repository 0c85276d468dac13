"""The study of docs/recs.md, on the RECS extract: its steps, its check, and the paper's analysis over ten seeds."""

import time

import pandas as pd

import orthofuse
from benchmarks.common import have_extract, on_the_extract, table
from orthofuse.inference.fusing import pooled
from orthofuse.inference.infer import cluster_table
from orthofuse.pipeline.artifacts import read_json
from orthofuse.pipeline.checking import check
from orthofuse.pipeline.stages.fuse import fused_of
from orthofuse.pipeline.stages.pilot import pilots_of

STAGES = ("ingest", "screen", "nuisance", "pilot", "fuse", "report")
NAMED = ["VA", "KY", "AL", "OK", "TN"]
WEIGHTED = "study.weights=NWEIGHT"
NO_SOLAR = "SOLAR != 1"
ORDINARY = f"{NO_SOLAR} and DOLLAREL / KWH > 0.06 and DOLLAREL / KWH < 0.4"  # dollars a kWh


def net_of(charge: int) -> list[str]:
    """The price is what is left of the bill after this monthly charge. It must still be over 4 cents."""
    price = f"(DOLLAREL - {12 * charge}) / KWH"
    rule = f"{ORDINARY} and {price} > 0.04"
    return [f"data.filter={rule}", f"study.treatment=[log({price})]"]


STEPS = {
    "All homes": [],
    "Without solar homes": [f"data.filter={NO_SOLAR}"],
    "And without extreme prices": [f"data.filter={ORDINARY}"],
    **{f"And net of ${charge} a month": net_of(charge) for charge in (5, 10, 15)},
}


def paper(seed: int, slopes: list[pd.Series]) -> list[object]:
    with on_the_extract(STAGES[:-1], f"seed={seed}", "recs.checks=false", preset="paper") as job:
        evidence, fused = pilots_of(job), fused_of(job, "study")
    clusters = cluster_table(evidence, fused.label, pooled(evidence, fused, job.params.fusion()))
    slopes.append(pd.Series(evidence.shown[:, 0], evidence.names))
    described = (
        f"{row['estimate']:.3f} ± {row['se']:.3f} ({', '.join(row['members']) if row['size'] < 9 else row['size']})"
        for row in clusters.to_dict("records")
    )
    return [seed, len(clusters), "; ".join(described)]


def _with_limits(value: float, low: float, high: float) -> str:
    return f"{value:.2f} ({low:.2f} to {high:.2f})".replace("-", "−")


def step(name: str) -> list[object]:
    with on_the_extract(STAGES, WEIGHTED, "recs.checks=false", *STEPS[name]) as job:
        result = orthofuse.load(job.reports)
    homes = result.overall.set_index("weighting").loc["rows", ["estimate", "ci_low", "ci_high"]]
    fragile, spread = result.influence["fragile"].sum(), result.spread.iloc[0][["sd", "sd_low", "sd_high"]]
    return [name, f"{result.tasks['n'].sum():,}", _with_limits(*homes), _with_limits(*spread), fragile, result.verdict]


def study() -> None:
    header = (
        "Sample | Homes | Household-weighted slope | Deviation over states | States that rest on three homes | Verdict"
    )
    table(header, map(step, STEPS))
    with on_the_extract(STAGES, WEIGHTED) as job:
        result, placebo = orthofuse.load(job.reports), pd.read_csv(job.reports / "tasks_placebo.csv", index_col="task")
        print(f"\n{result.summary()}\n{result.influence['variation'].describe()}")
        print({key: value for key, value in read_json(job.reports / "metrics.json").items() if "pooled" in key})
    explained = result.explain(placebo[["own_estimate"]])
    print(
        f"\nOn the placebo's slopes:\n{explained.moderators}\n{explained.explained}\n{placebo['own_estimate'].mean()}"
    )


def checked() -> None:
    start = time.perf_counter()
    with on_the_extract((), WEIGHTED) as job:
        check(job)
    print(f"\nThe check took {time.perf_counter() - start:.0f} s, with the run before it.")


def papers() -> None:
    slopes: list[pd.Series] = []
    table("Seed | Clusters | Standardised slope ± SE (states)", (paper(seed, slopes) for seed in range(10)))
    own = pd.DataFrame(slopes)
    ranks = own.mean().rank()
    table(
        "State | Own slope, mean over seeds | Rank from the lowest",
        ([s, f"{own[s].mean():.2f}", int(ranks[s])] for s in NAMED),
    )


def main() -> None:
    if have_extract():
        study()
        checked()
        papers()
