"""The headline numbers, for metrics.json and MLflow."""

import math
import re
from typing import Any

from orthofuse.inference.answers import Answers

AVERAGES = {"tasks": "average", "rows": "average_by_rows", "random effects": "random_effects"}
PARTS = {"estimate": "", "se": "_se", "ci_low": "_low", "ci_high": "_high"}


def headline(result: Answers) -> dict[str, Any]:
    """With several terms, each one's numbers lie under its name. What is unbounded or undefined is left out."""
    tasks, by_term = result.tasks.drop_duplicates("task"), dict[str, Any]()
    for term in result.terms if result.recommended else ():
        found = result.spread.set_index("term").loc[term].to_dict()
        for row in result.overall[result.overall["term"] == term].to_dict("records"):
            found |= {AVERAGES[row["weighting"]] + ending: row[column] for column, ending in PARTS.items()}
        for name in ("headline", "least_squares", "mantel_haenszel"):
            table = getattr(result, name)
            for row in () if table is None else table[table["term"] == term].to_dict("records"):
                found |= {name + ending: row[column] for column, ending in PARTS.items()}
        if result.looks is not None:
            found |= result.looks[result.looks["term"] == term].iloc[-1][["sequence_low", "sequence_high"]].to_dict()
        found["discoveries"] = int((result.tasks["q_value"][result.tasks["term"] == term] <= 1 - result.level).sum())
        if result.explained is not None:
            found["share_explained"] = float(result.explained.set_index("term")["share"][term])
        if result.composition is not None:
            found["share_of_the_mix"] = float(
                result.composition.drop_duplicates("term").set_index("term")["share"][term]
            )
        name = re.sub(r"[^\w -]", "_", term)[:80]  # as MLflow allows
        by_term[f"{name} {len(by_term)}" if name in by_term else name] = {
            key: value for key, value in found.items() if math.isfinite(value)
        }
    return {
        "verdict": result.verdict,
        **(next(iter(by_term.values())) if len(by_term) == 1 else {"terms": by_term}),
        **({} if result.check is None else {"check_passed": int(result.check["passed"].all())}),
        "rows": int(tasks["n"].fillna(1).sum()),
        "rows_dropped": sum(result.dropped.values()),
        "tasks": len(tasks),
        "tasks_left_out": len(result.left_out),
        "clusters": int(tasks["cluster"].nunique()),
        "lowest_estimate": float(tasks["estimate"].min()),
        "highest_estimate": float(tasks["estimate"].max()),
        "mean_membership": float(tasks["membership"].mean()),
        **({} if math.isnan(p_value := result.heterogeneity["p_value"]) else {"heterogeneity_p": p_value}),
    }
