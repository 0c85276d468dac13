"""Sweeps the paper's four settings, and compares each combination with the automatic rule."""

from itertools import product

import pandas as pd

from orthofuse.estimator.sweep import assess, clearly_lower, splits
from orthofuse.fusion.settings import KNOBS, Fusion
from orthofuse.machinery.artifacts import building, listed
from orthofuse.machinery.job import Job
from orthofuse.machinery.tracking import Run
from orthofuse.report.tables import write_csv
from orthofuse.runs.analysis import bring_up_to_date
from orthofuse.runs.session import session, tags_of, track_run
from orthofuse.stages.pilot import evidence_of, pilots_of
from orthofuse.terminal import progress, say


def sweep(job: Job) -> Run:
    """Writes the sweep's tables, and returns its MLflow run, with a child for each setting."""
    params, folder = job.params, job.reports / "tuning"
    evidence, pilots = evidence_of(job)["study"], pilots_of(job, "study")
    held_out, base = splits(evidence, params.seed), params.fusion()
    grid = product(*(dict.fromkeys(getattr(params.tuning, knob)) for knob in KNOBS))
    settings: list[dict] = [{"rule": "auto"}, *({"rule": "paper", **dict(zip(KNOBS, v, strict=True))} for v in grid)]
    rows, children, losses = [], [], []
    with building(folder, job.key("pilot")) as out, progress("Trying settings", len(settings)) as advance:
        for number, setting in enumerate(settings):
            fusion = Fusion(**setting, scale=base.scale, solver=base.solver, pilots=base.pilots if number else "own")
            metrics, clusters, by_task = assess(evidence, held_out, fusion, pilots)
            losses.append(by_task)
            write_csv(clusters, out / str(number) / "clusters.csv")
            name = " ".join(f"{knob}={setting[knob]:g}" for knob in KNOBS) if number else "auto"
            children.append(Run(name, setting, metrics, files=[(folder / str(number) / "clusters.csv", None)]))
            rows.append({"setting": number, **dict.fromkeys(KNOBS), **setting, **metrics})
            advance(1)
        by = "held_out_loss" if held_out else "criterion"
        table = pd.DataFrame(rows)[["setting", "rule", *KNOBS, *metrics]].astype(dict.fromkeys(KNOBS, float))
        table = table.sort_values(by, kind="stable", key=lambda values: values.round(6))
        write_csv(table, out / "sweep.csv")
    best = next((k for k in table["setting"] if not held_out or clearly_lower(losses[k], losses[0])), 0)
    shown = table[(table.index == 0) | table.index.isin(table.index[:8])]
    say(f"\n{shown.to_string(index=False, na_rep='', float_format='{:.4g}'.format)}\n")
    reason = f"by {by.replace('_', ' ')}" if best or not held_out else "since none beats it by more than chance"
    say(f"Best of {len(table)}: {children[best].name}, {reason}. All are in {folder / 'sweep.csv'}.")
    changes = " ".join(f"--set fuse.{key}={value}" for key, value in settings[best].items())
    say(f"To adopt it, put these values in params.yaml, or add them to your command:\n  orthofuse run {changes}")
    if best:
        say("A setting can win by pooling little. Unlike auto, it depends on units, so read the verdict that it gives.")
    files = [(folder / path, None) for path in listed(folder) if path.name == "sweep.csv"]
    name = "SYNTHETIC sweep" if job.synthetic else "sweep"
    tags = tags_of(job) | {"best": children[best].name}
    return Run(name, job.settings() | params.flat("tuning"), {f"best_{by}": table[by][best]}, tags, files, children)


def tune(job: Job) -> None:
    with session(job, "sweep"):
        bring_up_to_date(job, "pilot")
        track_run(job, sweep(job))
