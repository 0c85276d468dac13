"""Works out the answers: pooled and robust inference, the verdict, and what a reader must be warned of."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import TOLERATED_BIAS, Array, diagonal, members, one_thread, pool
from orthofuse.fusion.partition import Candidate
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.answers import Answers, Details, Subject
from orthofuse.inference.caveats import NOTABLE, WANDERING, caveats_of, compared, finer_than_the_learners
from orthofuse.inference.composition import composition
from orthofuse.inference.fusing import Fused, fuse_tasks, pooled
from orthofuse.inference.nesting import nest_codes, nesting_table
from orthofuse.inference.pilots import Pilots, pilots_from
from orthofuse.inference.robust import robust, starting_partition
from orthofuse.inference.sensitivity import influence_tables
from orthofuse.inference.tables import event_tables, overall_and_spread, robust_columns, task_columns, unbounded
from orthofuse.inference.verdict import adjusted_rand, heterogeneity, judge
from orthofuse.nuisance.scores import ALONE, SMALL
from orthofuse.specification import Specification
from orthofuse.study.admission import Account
from orthofuse.summaries.sites import SiteEffects
from orthofuse.summaries.summary import Comparators, Summaries


def infer(
    spec: Specification,
    pilots: Pilots,
    fused: Fused,
    account: Account,
    ids: pd.Series | None,
    nests: pd.DataFrame | None,
) -> Answers:
    label, own, summaries, fusion, level = fused.label, pilots.own, pilots.summaries, spec.fusion, spec.level
    if nests is not None:
        levels, codes = nest_codes(nests, pilots.names)
        own = replace(own, nests=codes)
    together = pooled(pilots, fused, fusion, level)
    options, chosen = pilots.partitions
    start = starting_partition(options, len(pilots.terms))
    with one_thread():
        posterior = robust(own, start, together["estimate"], label, level)
        answers, disagreements = overall_and_spread(own, pilots.terms, posterior, level, spec.weighting)
        answers |= {} if nests is None else {"nesting": nesting_table(own, pilots.terms, levels, level)}
    others, gaps = compared(summaries.comparators if summaries else Comparators(), own, answers, level)
    diagnostics = _diagnostics(source) if (source := summaries or pilots.sites) else pd.DataFrame()
    gaps += finer_than_the_learners(pilots, diagnostics, answers["overall"])
    events, trends = event_tables(source, level)
    caveats = caveats_of(pilots, diagnostics, label)
    scale_name, scale = pilots.scale(fusion)
    unshrunk = pool(scale[:, None, None] * pilots.curvature, pilots.minimum, label)[1]
    objection = caveats.objection or _against_the_rule(pilots, fusion, together, unshrunk)
    verdict, explanation = judge(own, label, chosen.label, posterior, objection)
    test = heterogeneity(own)
    if pilots.wanders and len(label) > 1:
        verdict, explanation, test = "uncertain", WANDERING, replace(test, statistic=np.nan, df=0, p_value=np.nan)
    if caveats.refusal:
        verdict, explanation = "uncertain", f"No estimate or interval here should be quoted: {caveats.refusal}."

    columns = {
        "n": _rows(pilots),
        "cluster": label,
        **{name: values[label] for name, values in together.items() if name != "p_value"},
        "own_estimate": pilots.shown,
        "own_se": np.sqrt(diagonal(pilots.variance)),
    }
    notes = account.notes + [f"{len(account.left_out):,} task(s) left out: {account.reasons}."] * bool(account.left_out)
    tasks = _long("task", pilots.names, pilots.terms, columns).assign(**task_columns(own, posterior, label, level))
    clusters = cluster_table(pilots, label, together).assign(**robust_columns(posterior.clusters))
    if summaries and summaries.observed and summaries.comparators.mix:
        observed = pilots_from(summaries.observed)
        tasks = tasks.assign(
            observed_estimate=observed.shown.ravel(), observed_se=np.sqrt(diagonal(observed.variance)).ravel()
        )
        answers["composition"] = composition(observed.own, own, summaries.comparators.mix, pilots.terms, level)
    answers |= events | others | influence_tables(pilots, ids)
    if caveats.refusal:
        tasks, clusters = unbounded(tasks, len(label)), unbounded(clusters, len(label))
        answers = {name: unbounded(table, len(label)) for name, table in answers.items()}
    return Answers(
        tasks=tasks,
        clusters=clusters,
        verdict=verdict,
        explanation=explanation,
        heterogeneity=asdict(test),
        candidates=_candidates(pilots, scale, options, chosen),
        diagnostics=diagnostics,
        left_out=pd.DataFrame(account.left_out, columns=["task", "n", "reason"]),
        dropped=account.dropped,
        notes=notes + trends + caveats.notes + ([explanation] if caveats.refusal else disagreements + gaps),
        stability=_stability(pilots, fusion, label),
        convergence=asdict(fused.convergence),
        settings=_settings(spec) | fusion.describe() | {"scale": scale_name, "level": float(level)},
        specification=spec.arguments(),
        details=Details(subject=Subject.of(spec), nearest=posterior.nearest, estimates=own),
    ).with_tables(answers)


def _settings(spec: Specification) -> dict[str, Any]:
    """The specification in brief, as the report lists it."""
    if spec.outcome is None:
        return {"model": "summaries", "seed": spec.seed}
    roles = {role: ", ".join(map(str, names)) for role, names in spec.roles.by_role().items()}
    found = {"model": spec.model.name, **roles, "folds": spec.folds, "repeats": spec.repeats, "seed": spec.seed}
    found |= {} if spec.mix is None else {"mix": spec.arguments()["mix"]}
    return found | ({"panel": True} if spec.follows_units else {})


def _diagnostics(summaries: Summaries | SiteEffects) -> pd.DataFrame:
    table = pd.DataFrame({"task": summaries.names, "n": summaries.n} | summaries.diagnostics)
    return table.astype({key: bool for key in (ALONE, SMALL) if key in table})


def _against_the_rule(pilots: Pilots, fusion: Fusion, together: dict[str, Array], unshrunk: Array) -> str | None:
    """Why the pooled intervals of a rule other than the automatic one may not hold."""
    if fusion.rule == "auto":
        return None
    if pilots.optimism > NOTABLE:
        return "the groups look distinct, but the tasks have too little data for this rule's pooled errors"
    if (np.abs(together["estimate"] - unshrunk) > TOLERATED_BIAS * together["se"]).any():
        return "the penalties pull the groups' estimates towards each other"
    return None


def cluster_table(pilots: Pilots, label: Array, together: dict[str, Array]) -> pd.DataFrame:
    tasks = members(label)
    columns = {"size": np.bincount(label), "n": np.bincount(label, _rows(pilots)), **together}
    table = _long("cluster", list(range(len(tasks))), pilots.terms, columns)
    return table.assign(members=[[pilots.names[j] for j in tasks[k]] for k in table["cluster"]])


def _rows(pilots: Pilots) -> Array:
    return (
        source.n.astype(float) if (source := pilots.summaries or pilots.sites) else np.full(len(pilots.names), np.nan)
    )


def _long(key: str, names: list[Any], terms: list[str], columns: dict[str, Array]) -> pd.DataFrame:
    """A row for each name and term, from arrays (m,) or (m, d)."""
    d = len(terms)
    long = {name: np.repeat(v, d) if v.ndim == 1 else v.ravel() for name, v in columns.items()}
    counts = pd.array(long["n"], "Int64") if np.isnan(long["n"]).any() else long["n"].astype("int64")
    return pd.DataFrame({key: [name for name in names for _ in terms], "term": terms * len(names), **long, "n": counts})


def _candidates(pilots: Pilots, scale: Array, options: list[Candidate], chosen: Candidate) -> pd.DataFrame:
    """A row for each partition that the automatic rule weighed, with its clusters' sizes and first-term estimates."""
    weight, rows = scale[:, None, None] * pilots.curvature, []
    for option in options:
        centres = pool(weight, pilots.minimum, option.label)[1][:, 0]
        order = np.argsort(centres)
        sizes = np.bincount(option.label)[order].tolist()
        rows.append((option.size, option.criterion, option is chosen, sizes, centres[order].tolist()))
    return pd.DataFrame(rows, columns=["clusters", "criterion", "chosen", "sizes", "estimates"])


def _stability(pilots: Pilots, fusion: Fusion, label: Array) -> dict[str, float] | None:
    """How the clusters of each single split agree with those of the splits' average."""
    if pilots.summaries is None or not (splits := pilots.summaries.by_repeat):
        return None
    # A split in which some task has no estimate agrees with nothing.
    agreement = [adjusted_rand(label, fuse_tasks(pilots_from(each), fusion).label) if each else 0.0 for each in splits]
    return {"repeats": len(splits), "same": agreement.count(1.0), "mean_ari": float(np.mean(agreement))}
