"""Time and memory, with each peer run side by side."""

import os
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

import orthofuse
from benchmarks.common import EXTRACT, REAL_DATA, ROOT, have_extract, on_the_extract, table
from orthofuse.pipeline.job import STAGES

Rows = Iterator[tuple[str, str, str]]
COMMAND = str(Path(sys.executable).with_name("orthofuse"))


def timed(action: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> tuple[float, Any]:
    start = clock()
    answer = action()
    return clock() - start, answer


def in_a_process(*command: str, cwd: Path | str = ROOT) -> tuple[float, float, str]:
    """Seconds, the peak GB of the process and its workers together, and the last line printed."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=cwd, stdout=subprocess.PIPE, text=True)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
        time.sleep(0.25)  # watching more closely takes time from the process
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, peak / 1e9, process.stdout.read().strip().rpartition("\n")[2]


def against_doubleml() -> Rows:
    import doubleml
    from lightgbm import LGBMRegressor

    with on_the_extract(("ingest", "screen"), "recs.checks=false"):
        kept = list(pd.read_parquet("data/screen/features.parquet").query("status == 'kept'")["column"])
        roles = pd.read_parquet("data/ingest/study.parquet").set_axis(["state", "y", "t"], axis=1)
    # Both sides get the 50 screened columns as EIA codes them, and the same folds.
    raw = pd.read_parquet(EXTRACT)[kept].iloc[roles.index - 1].set_axis(roles.index)
    raw = raw.apply(lambda column: column if column.dtype.kind in "if" else column.factorize(sort=True)[0])
    frame = roles.join(raw.fillna(-2)).assign(fold=np.random.default_rng(0).integers(5, size=len(roles)))
    trees = LGBMRegressor(n_jobs=1, verbose=-1)

    def loop() -> np.ndarray:
        squares = []
        for _, rows in frame.groupby("state"):
            model = doubleml.DoubleMLPLR(doubleml.DoubleMLData(rows, "y", "t", kept), trees, trees)
            model.set_sample_splitting(
                [(np.flatnonzero(rows.fold != k), np.flatnonzero(rows.fold == k)) for k in range(5)]
            )
            model.fit()
            squares.append([len(rows) * model.nuisance_loss[name].item() ** 2 for name in ("ml_l", "ml_m")])
        return np.sqrt(np.sum(squares, 0) / len(frame))

    ours = partial(orthofuse.fit, frame, "state", "y", "t", kept, folds="fold")
    with threadpool_limits(1):
        wall, (cpu, errors) = timed(lambda: timed(loop, time.process_time))
        our_cpu, result = timed(lambda: ours(executor=1), time.process_time)
    fit = result.diagnostics
    our_errors = np.sqrt(np.average(fit[["rmse outcome", "rmse treatment"]] ** 2, 0, fit["n"]))
    yield (
        "51 states, our defaults, against a DoubleML loop",
        "a third of its CPU time",
        f"{our_cpu / cpu:.2f} ({our_cpu:.1f} s against {cpu:.1f} s)",
    )
    yield (
        "Held-out RMSE of outcome and treatment",
        "8% lower, and no higher",
        "{:.3f} and {:.3f}, against {:.3f} and {:.3f}".format(*our_errors, *errors),
    )
    # A shared machine's speed drifts, so the sides take turns and each keeps its better time.
    sides = {1: partial(ours, learner=trees, executor=1), 2: partial(ours, learner=trees, executor=2), 0: loop}
    best = {0: wall, 1: np.inf, 2: np.inf}
    for side in (1, 2, 0, 1, 2):
        best[side] = min(best[side], timed(sides[side])[0])
    for workers, target in ((1, "no slower"), (2, "1.7 times as fast")):
        measured = f"{best[0] / best[workers]:.2f} times as fast ({best[workers]:.1f} s against {best[0]:.1f} s)"
        yield f"The same learner on both sides, {workers} core(s)", target, measured


def against_cvxpy(m: int, d: int, target: str) -> Rows:
    """Three clusters 1/3 apart, with the errors of tasks of 400 rows and the paper's penalties."""
    import cvxpy as cp

    rng = np.random.default_rng(0)
    a, b = rng.uniform(300, 500, m), rng.integers(3, size=(m, 1)) / 3 + rng.normal(0, 0.05, (m, d))
    first, second = np.triu_indices(m, 1)
    weight = 0.1 / ((b[first] - b[second]) ** 2).sum(1)
    matrix = np.zeros((m, m))
    matrix[first, second] = np.where(weight > 10, weight, 1e-12)
    theta = cp.Variable((m, d))
    gaps = cp.abs(theta[first, 0] - theta[second, 0]) if d == 1 else cp.norm(theta[first] - theta[second], 2, axis=1)
    objective = cp.sum_squares(cp.multiply(np.sqrt(a)[:, None], theta - b)) + matrix[first, second] @ gaps
    peer = timed(lambda: cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL))[0]
    theirs = objective.value
    runs = [timed(lambda: orthofuse.solve_fused(a, b, matrix)) for _ in range(5)]
    seconds, theta.value = statistics.median(run[0] for run in runs), runs[0][1]
    measured = f"{peer / seconds:.0f} times ({seconds * 1000:.0f} ms against {peer:.1f} s); "
    measured += f"objective {objective.value / theirs - 1:+.0e} relative"
    yield f"Fused solve, {m} tasks, {d} effect(s), against CVXPY with Clarabel", target, measured


def fuse_many(m: int) -> None:
    rng, fuse = np.random.default_rng(0), orthofuse.fuse
    error = 3 ** rng.uniform(-0.5, 0.5, m)
    print(timed(lambda: fuse(4 * rng.integers(3, size=m) + error * rng.normal(size=m), error))[0])


def fit_many(m: int) -> None:
    rng, fit = np.random.default_rng(0), orthofuse.fit
    frame = pd.DataFrame(rng.normal(size=(1000 * m, 20))).assign(task=np.arange(1000 * m) // 1000)
    frame["t"] = np.tanh(frame[0]) + rng.normal(size=len(frame))
    frame["y"] = frame["task"] % 3 * frame["t"] + frame[0] + np.sin(frame[1]) + rng.normal(size=len(frame))
    print(timed(lambda: fit(frame, "task", "y", "t", "rest"))[0])


def growth(function: str, m: int, work: str, target: str) -> Rows:
    code = f"from benchmarks.speed import {function}; {function}({{}})"
    (_, _, few), (_, memory, many) = (in_a_process(sys.executable, "-c", code.format(k)) for k in (m // 10, m))
    yield work, target, f"{float(many):.1f} s, {memory:.2f} GB; {float(many) / float(few):.1f} times"


def whole_run() -> Rows:
    """The columns that the extract lacks are filled with synthetic codes and amounts."""
    homes, codebook = pd.read_parquet(EXTRACT), pd.read_csv(REAL_DATA / "recs2020_codebook.csv")
    rng, amounts = np.random.default_rng(0), codebook["Section"].isin(["End-use Model", "WEIGHTS"])
    filler = {
        name: rng.gamma(2, 500, len(homes)).round(2) if amount else rng.integers(0, 4, len(homes))
        for name, amount in zip(codebook["Variable"], amounts, strict=True)
        if name not in homes
    }
    with TemporaryDirectory() as folder:
        homes.join(pd.DataFrame(filler)).to_csv(Path(folder) / "wide.csv", index=False)
        seconds, memory, _ = in_a_process(COMMAND, "run", "--set", "data.source=wide.csv", cwd=folder)
    yield (
        "`orthofuse run`, 799 columns as CSV, in an empty folder",
        "under 40 s and 2 GB",
        f"{seconds:.0f} s, {memory:.2f} GB",
    )


def diagnostics() -> Rows:
    spent = []

    def watching(name: str) -> Any:
        function = resolve_name(name)

        def watched(*given: Any, **named: Any) -> Any:
            seconds, answer = timed(partial(function, *given, **named))
            spent.append(seconds)
            return answer

        return patch(name, watched)

    with (
        watching("orthofuse.study.tasks.strongest"),
        watching("orthofuse.inference.infer.influence_tables"),
        watching("orthofuse.summaries.summary.influential_rows"),
        watching("orthofuse.summaries.summary.exposure"),
        watching("orthofuse.report.trust.sensitivity"),
    ):
        start = time.perf_counter()
        with on_the_extract(STAGES):
            whole = time.perf_counter() - start
    yield (
        "Bounds on confounding and influence, in a run on the RECS extract",
        "at most 10% of its time",
        f"{sum(spent) / whole:.0%} ({sum(spent):.1f} s of {whole:.0f} s)",
    )


def cpu_and_memory(*command: str, cwd: str) -> tuple[float, float]:
    """A process's CPU seconds and peak GB, as the system counts them."""
    process = subprocess.Popen(command, cwd=cwd, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def write_rows(kind: str) -> None:
    """A million synthetic rows of 20 columns."""
    rng, n = np.random.default_rng(0), 1_000_000
    frame = pd.DataFrame(rng.normal(size=(n, 19)), columns=["y", "t", *(f"x{k}" for k in range(17))])
    if kind != "17 digits":
        frame = frame.round(4)
    if kind == "free text":
        frame["x0"] = np.char.add("note ", rng.permutation(n).astype(str))
    if kind == "mixed":
        for k in range(4):
            frame[f"x{k}"] = rng.integers(100, size=n)
            frame[f"x{k + 4}"] = frame[f"x{k + 4}"].mask(rng.random(n) < 0.1)
        for k in (8, 9, 10):
            frame[f"x{k}"] = rng.choice(["north", "south", "east", "west"], n)
        frame["x11"] = np.datetime64("2020-01-01") + rng.integers(1000, size=n)
    frame.assign(site=np.char.add("s", rng.integers(100, size=n).astype(str))).to_csv("rows.csv", index=False)


def ingest() -> Rows:
    roles = ("data.source=rows.csv", "study.recipe=table", "study.task=site", "study.outcome=y", "study.treatment=t")
    ours = [COMMAND, "stage", "ingest", *(f"--set={role}" for role in roles)]
    theirs = [sys.executable, "-c", "import pandas; pandas.read_csv('rows.csv')"]
    for kind in ("4 decimals", "17 digits", "mixed", "free text"):
        with TemporaryDirectory() as folder:
            # In a process of its own, since a child's peak memory starts from its parent's.
            write = f"import os; from benchmarks.speed import write_rows; os.chdir({folder!r}); write_rows({kind!r})"
            in_a_process(sys.executable, "-c", write)
            runs = []
            for _ in range(3):
                shutil.rmtree(Path(folder) / "data", ignore_errors=True)
                runs.append((*cpu_and_memory(*ours, cwd=folder), cpu_and_memory(*theirs, cwd=folder)[0]))
        cpu, memory, peer = np.median(runs, axis=0)
        yield (
            f"`orthofuse stage ingest`, CSV of 10⁶ rows and 20 columns ({kind}), against `pandas.read_csv`",
            "at most 3 times its CPU time, and under 1 GB",
            f"{cpu / peer:.1f} times ({cpu:.1f} s against {peer:.1f} s), {memory:.2f} GB",
        )


def whole_sites() -> Rows:
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2000, 4)) @ rng.normal(size=(4, 104)).cumsum(1) / 5 + rng.normal(size=(2000, 104))
    start = np.append(rng.integers(40, 100, 200), np.full(1800, 104))
    market, week = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"market": market, "week": week, "t": week >= start[market]}).assign(
        y=lambda f: y.ravel() + f.t
    )
    for method, target in (("plain", "under 30 s"), ("synthetic", "under 5 minutes")):
        model = orthofuse.DiD(unit="market", time="week", method=method)
        seconds = timed(partial(orthofuse.fit, frame, "market", "y", "t", [], model=model))[0]
        work = f"2,000 markets over 104 weeks, 200 treated at {len(set(start)) - 1} dates, by the {method} method"
        yield work, target, f"{seconds:.0f} s"


def to_the_report() -> tuple[float, float]:
    """Seconds until a first run's report is on disk, and until it is also validated and tracked."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(4), 200)
    frame = pd.DataFrame(rng.normal(size=(800, 5)), columns=["x1", "x2", "x3", "t", "y"])
    roles = ["--task=site", "--outcome=y", "--treatment=t", "--covariates=rest", "--out=out"]
    with TemporaryDirectory() as folder:
        frame.assign(site=site, y=frame.y + frame.x1 + site // 2 * frame.t).to_csv(Path(folder) / "s.csv", index=False)
        start = time.perf_counter()
        with subprocess.Popen([COMMAND, "fit", "s.csv", *roles], cwd=folder, stdout=subprocess.PIPE, text=True) as run:
            (written,) = [time.perf_counter() - start for line in run.stdout if line.startswith("Report:")]
        if run.returncode:
            raise RuntimeError("orthofuse fit failed")
        return written, time.perf_counter() - start


def four_sites() -> Rows:
    def importing(modules: str) -> float:
        return timed(partial(subprocess.run, [sys.executable, "-c", f"import {modules}"], check=True))[0]

    imports = ("pandas, scipy.stats, matplotlib.pyplot", "pandas, scipy, matplotlib")
    written, whole, *costs = np.median([[*to_the_report(), *map(importing, imports)] for _ in range(3)], axis=0)
    for modules, cost in zip(imports, costs, strict=True):
        yield (
            f"`orthofuse fit`, 4 sites, until the report is on disk, against `import {modules}`",
            "at most 3 times",
            f"{written / cost:.1f} times ({written:.1f} s against {cost:.1f} s); the command ends at {whole:.1f} s",
        )


def start_up() -> Rows:
    for work, command in (
        ("orthofuse --help", [COMMAND, "--help"]),
        ("import orthofuse", [sys.executable, "-c", "import orthofuse"]),
    ):
        run = partial(subprocess.run, command, capture_output=True, check=True)
        yield f"`{work}`", "under 0.5 s", f"{statistics.median(timed(run)[0] for _ in range(5)):.2f} s"


def measurements() -> Rows:
    yield from ingest()  # first, while this process is still small
    if have_extract():
        yield from against_doubleml()
        yield from whole_run()
        yield from diagnostics()
    yield from against_cvxpy(500, 1, "100 times as fast, objective no worse")
    yield from against_cvxpy(200, 3, "10 times as fast")
    yield from growth(
        "fuse_many", 10_000, "`fuse`, 10,000 tasks, against 1,000", "under 30 s and 1 GB; at most 20 times"
    )
    yield from growth(
        "fit_many", 1000, "`fit`, 1,000 tasks of 1,000 rows, against 100 tasks", "under 2 GB; at most 11 times"
    )
    yield from whole_sites()
    yield from four_sites()
    yield from start_up()


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        table("Work | Target | Measured", measurements())
