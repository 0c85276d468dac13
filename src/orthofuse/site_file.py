"""The file that a site sends: its summaries as JSON, with nothing that is of one row or of a small cell.

Every key is named here, so that a change in the records cannot change the format or let more out.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from orthofuse.arrays import Array
from orthofuse.errors import DataError, OrthofuseError
from orthofuse.models.model import Model
from orthofuse.nuisance.task import Links
from orthofuse.runner import Summarised
from orthofuse.study.admission import Account
from orthofuse.summaries.derivatives import Derivatives
from orthofuse.summaries.events import EventStudy
from orthofuse.summaries.own import OwnFit
from orthofuse.summaries.summary import Summaries

KIND, FORMAT = "orthofuse site summary", 1
ABOUT = [
    "This file holds sums, averages and model diagnostics for each task. It holds no rows and no ids of rows.",
    "No arm, and no cell of arms by a yes-or-no outcome, has fewer rows than minimum_count, unless it is empty.",
    "Any other count below it is withheld (null) or, among the diagnostics, rounded to 0 or to minimum_count.",
    "fits: the estimate, its variances and degrees of freedom, and the size and tails of the noise.",
    "cross_products: a square root of the summed cross-products of the score and its slope. Its lines are not rows.",
    "This is not differential privacy. Two files made from nearly the same rows can reveal the rows that differ.",
]
OF_A_FIT = [
    "estimate",
    "variance",
    "hessian",
    "corrected",
    "df",
    "seen",
    "by_rows",
    "by_units",
    "dispersion",
    "kurtosis",
    "units",
    "unsteadiness",
]
VERSIONS = "fit", "shown", "compared"
NAMED = "tasks_left_out", "nests", "pre_trend_p_values"  # lists whose entries begin with a task's name
PROPENSITY_STEP = 0.05  # the lowest and the highest are each of one row, and are rounded outwards to this
LARGEST_FILE = 100_000_000  # bytes


def content_of(found: Summarised, specification: dict[str, Any], covariates: list[str], least: int) -> dict[str, Any]:
    assert isinstance(whole := found.summaries, Summaries)
    account, events = found.account, whole.events

    def shown(count: int) -> int | None:
        return None if 0 < count < least else int(count)

    content = {
        "kind": KIND,
        "format": FORMAT,
        "about": ABOUT,
        "minimum_count": least,
        "tasks": whole.names,
        "terms": whole.terms,
        "specification": specification,
        "covariates_used": covariates,
        "rows_dropped": {reason: shown(count) for reason, count in account.dropped.items()},
        "tasks_left_out": [[name, shown(rows)] for name, rows, _ in account.left_out],
        "warnings_at_the_site": len(set(account.notes) - set(account.remarks)),
        "nests": found.nests,
        "mean_weight": found.weighing[0] / found.weighing[1],
        "summaries": _of_one_split(whole, least),
        "repeats": [each and _of_one_split(each, least) for each in whole.by_repeat],
        "event_sums": events and [[e[0], *s] for e, s in zip(events.events, events.sums, strict=True) if s[0] >= least],
        "pre_trend_p_values": events and events.trends,
    }
    content = _plain(content)
    return content | {"sha256": _digest(content)}


def _of_one_split(own: Summaries, least: int) -> dict[str, Any]:
    fits = {name: getattr(own, name) for name in VERSIONS if name == "fit" or getattr(own, name) is not own.fit}
    sums, d = own.derivatives, len(own.terms)
    return {
        "rows": own.n,
        **{name: getattr(own, name) for name in ("weight", "population", "folds", "plugin", "exposure")},
        "fits": {name: {key: getattr(fit, key) for key in OF_A_FIT} for name, fit in fits.items()},
        "diagnostics": {key: _coarse(key, own, least) for key in own.diagnostics},
        "cross_products": sums
        and {
            "task": sums.task,
            "factor": sums.factor,
            "total": sums.total,
            "root": np.hstack([sums.gradient, sums.hessian.reshape(-1, d * d)]),
        },
    }


def _coarse(key: str, own: Summaries, least: int) -> Array:
    values = own.diagnostics[key]
    if key.endswith(" propensity") and key.startswith(("lowest", "highest")):
        outwards = np.floor if key.startswith("lowest") else np.ceil
        return (outwards(values / PROPENSITY_STEP) * PROPENSITY_STEP).round(2)
    if key not in ("clipped", "out of reach", "periods without a comparison"):
        return values
    counts = values * (unit := own.n if key == "out of reach" else 1)  # that one is a share
    return np.where(counts < least, (counts >= least / 2) * least / unit, values)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def text_of(value: Any, depth: int = 0) -> str:
    """JSON with a line for each key, and for each sentence."""
    if isinstance(value, dict) and value:
        lines, ends = [f"{json.dumps(key)}: {text_of(item, depth + 1)}" for key, item in value.items()], "{}"
    elif value == ABOUT:
        lines, ends = list(map(json.dumps, value)), "[]"
    else:
        return json.dumps(value, ensure_ascii=False)
    return ends[0] + ",".join(f"\n{' ' * (depth + 1)}{line}" for line in lines) + f"\n{' ' * depth}{ends[1]}"


def read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes()) if path.stat().st_size <= LARGEST_FILE else None
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise DataError(f"{path} is damaged, or is not a site's summary. Ask the site to send it again.")
    if isinstance(version := content.get("format"), int) and version > FORMAT:
        raise OrthofuseError(f"{path} has format {version}, from a newer orthofuse. Upgrade to combine it.")
    if content.get("sha256") != _digest({key: value for key, value in content.items() if key != "sha256"}):
        raise DataError(f"{path} is damaged: it has changed since it was written. Ask the site to send it again.")
    return content


def summarised_from(content: dict[str, Any], model: Model) -> Summarised:
    names, terms, dropped = content["tasks"], content["terms"], content["rows_dropped"]
    events = None
    if sums := content["event_sums"]:
        trends = [(name, np.nan if p is None else p) for name, p in content["pre_trend_p_values"]]
        events = EventStudy([(row[0], np.nan, np.nan, np.nan) for row in sums], [], trends, np.array(sums)[:, 1:])
    repeats = [each and _summaries(each, names, terms, model) for each in content["repeats"]]
    whole = _summaries(content["summaries"], names, terms, model, events=events, by_repeat=repeats)
    left_out = [(name, rows or 0, "its site could not estimate it") for name, rows in content["tasks_left_out"]]
    account = Account({reason: count for reason, count in dropped.items() if count}, left_out)
    rows = int(whole.n.sum())
    return Summarised(whole, account, content["nests"], (content["mean_weight"] * rows, rows))


def _summaries(stored: dict[str, Any], names: list[Any], terms: list[str], model: Model, **more: Any) -> Summaries:
    def numbers(values: Any) -> Any:
        return None if values is None else np.array(values, dtype=float)

    fits = {
        name: OwnFit(by_group=None, **{key: numbers(fit[key]) for key in OF_A_FIT})
        for name, fit in stored["fits"].items()
    }
    if sums := stored["cross_products"]:
        root, task, d = numbers(sums["root"]), np.array(sums["task"], dtype=int), len(terms)
        of_tasks, unit = (fits["fit"].estimate, numbers(sums["total"]), numbers(sums["factor"])), np.arange(len(task))
        sums = Derivatives(*of_tasks, task, unit, Links(unit), root[:, :d], root[:, d:].reshape(-1, d, d))
    return Summaries(
        names=names,
        terms=terms,
        n=np.array(stored["rows"], dtype=int),
        **{key: numbers(stored[key]) for key in ("weight", "population", "folds", "plugin", "exposure")},
        fit=fits["fit"],
        shown=fits.get("shown", fits["fit"]),
        compared=fits.get("compared", fits["fit"]),
        fixed_design=model.fixed_design,
        uses_arms=model.uses_arms,
        size=None,
        diagnostics={key: numbers(values) for key, values in stored["diagnostics"].items()},
        loss=None,
        derivatives=sums,
        **more,
    )
