"""Sweeps the paper's four settings, and compares each combination with the automatic rule and the robust estimates."""

from itertools import product

import pandas as pd

from orthofuse.arrays import Array
from orthofuse.fusion.settings import KNOBS, Fusion
from orthofuse.pipeline.analysis import bring_up_to_date
from orthofuse.pipeline.artifacts import building, listed
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.session import session, tags_of, track_run
from orthofuse.pipeline.stages.nuisance import scored_of
from orthofuse.pipeline.stages.pilot import pilots_of
from orthofuse.pipeline.sweep import assess, clearly_lower, robust_loss, splits, worth_adopting
from orthofuse.pipeline.tracking import Run
from orthofuse.report.tables import write_csv
from orthofuse.terminal import progress, say


def sweep(job: Job) -> Run:
    """Writes the sweep's tables, and returns its MLflow run, with a child for each setting."""
    params, folder = job.params, job.reports / "tuning"
    pilots, base = pilots_of(job), params.fusion()
    held_out = splits(params.model(), scored_of(job).required(), pilots.terms, params.seed) if pilots.summaries else []
    grid = product(*(dict.fromkeys(getattr(params.tuning, knob)) for knob in KNOBS))
    settings: list[dict] = [{"rule": "auto"}, *({"rule": "paper", **dict(zip(KNOBS, v, strict=True))} for v in grid)]
    rows, children, losses = [], [], []
    with building(folder, job.key("pilot")) as out, progress("Trying settings", len(settings)) as advance:
        for number, setting in enumerate(settings):
            fusion = Fusion(**setting, scale=base.scale, solver=base.solver, pilots=base.pilots if number else "own")
            metrics, clusters, by_task = assess(pilots, held_out, fusion)
            losses.append(by_task)
            write_csv(clusters, out / str(number) / "clusters.csv")
            name = " ".join(f"{knob}={setting[knob]:g}" for knob in KNOBS) if number else "auto"
            children.append(Run(name, setting, metrics, files=[(folder / str(number) / "clusters.csv", None)]))
            rows.append({"setting": number, **dict.fromkeys(KNOBS), **setting, **metrics})
            advance(1)
        by, columns = "held_out_loss" if held_out else "criterion", ["setting", "rule", *KNOBS, *metrics]
        rivals = [losses[0], robust_loss(pilots, held_out)] if held_out else []
        robust = [{"setting": len(rows), "rule": "robust", by: float(rivals[1].mean())}] if held_out else []
        table = pd.DataFrame(rows + robust)[columns].astype(dict.fromkeys(KNOBS, float))
        table = table.sort_values(by, kind="stable", key=lambda values: values.round(6))
        write_csv(table, out / "sweep.csv")
    tried = table["setting"][table["rule"] == "paper"] if held_out else []
    best = next((k for k in tried if worth_adopting(rows[k], losses[k], rivals)), 0)
    shown = table[(table["rule"] != "paper") | table.index.isin(table.index[:8])]
    say(f"\n{shown.to_string(index=False, na_rep='', float_format='{:.4g}'.format)}\n")
    say(f"All {len(settings)} settings are in {folder / 'sweep.csv'}. {_advice(best, children[best].name, rivals)}")
    changes = " ".join(f"--set fuse.{key}={value}" for key, value in settings[best].items())
    say(f"To use it, put this in params.yaml, or add it to your command:\n  orthofuse run {changes}")
    found: dict = {f"best_{by}": table[by][best]} | {f"robust_{by}": row[by] for row in robust}
    files = [(folder / path, None) for path in listed(folder) if path.name == "sweep.csv"]
    name = "SYNTHETIC sweep" if job.synthetic else "sweep"
    tags = tags_of(job) | {"best": children[best].name}
    return Run(name, job.settings() | params.flat("tuning"), found, tags, files, children)


def _advice(best: int, name: str, rivals: list[Array]) -> str:
    if best:
        return (
            f"Adopt {name}: its clusters are stable, and predict held-out rows clearly better than auto and the robust "
            "estimates do. Unlike auto it depends on units, so read the verdict that it gives."
        )
    if not rivals:
        return "Keep auto: there are no rows to hold out, so nothing can show that another setting is better."
    smooth = " Quote the robust estimates: they predict better than its clusters." * clearly_lower(*rivals[::-1])
    return f"Keep auto: no other setting gives stable clusters that predict held-out rows clearly better.{smooth}"


def tune(job: Job) -> None:
    with session(job, "sweep"):
        bring_up_to_date(job, "pilot")
        track_run(job, sweep(job))
