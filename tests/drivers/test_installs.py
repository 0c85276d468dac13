"""The two distributions: orthofuse-core, which does without the pipeline's tools, and the full orthofuse."""

import io
import json
import os
import re
import sys
import tomllib
import venv
import zipfile
from functools import partial
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from ruamel.yaml import YAML
from support import ROOT, TABLE, X, flags, job, shell, small_recs, study

import orthofuse
from orthofuse import optional, terminal
from orthofuse.errors import MissingPackageError
from orthofuse.pipeline import validation
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.stages.validate import _suites
from orthofuse.pipeline.validation import Expectation, run_suites

MOST_PACKAGES = 35
TOOLS = {"prefect", "dvc", "mlflow", "great-expectations", "dask", "distributed"}
ROLES = ["--task", "site", "--outcome", "y", "--treatment", "t", "--covariates", "rest", "--out", "out"]
LIBRARY = f"""
import orthofuse, pandas, warnings
warnings.simplefilter("ignore", orthofuse.OrthofuseWarning)
result = orthofuse.fit(pandas.read_csv("study.csv"), "site", "y", "t", {X}, executor=1)
result.report("library")
result.save("saved")
"""
COMMAND = "import sys; from orthofuse.cli import main; sys.exit(main())"
# Many commands in one process, since imports are most of the cost of each.
COMMANDS = """
import contextlib, io, json, sys
from orthofuse.cli import main
for arguments in json.loads(sys.argv[1]):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        code = main(arguments)
    print(json.dumps([code, errors.getvalue()]))
"""
STATUSES = """
from mlflow import MlflowClient
client = MlflowClient("sqlite:///mlruns/mlflow.db")
print(*(run.info.status for run in client.search_runs([client.get_experiment_by_name("orthofuse").experiment_id])))
"""
uses_the_index = pytest.mark.skipif(os.environ.get("ORTHOFUSE_USE_INDEX") != "1", reason="run by make test-installs")


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["project"]


def by_name(requirements):
    return {canonicalize_name(Requirement(text).name): Requirement(text) for text in requirements}


def with_all_they_need(requirements):
    """Names, by the metadata of what is installed here."""
    names = set()
    for name, requirement in by_name(requirements).items():
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            names |= {name, *with_all_they_need(distribution(name).requires or [])}
    return names


def new_environment(top):
    """Runs a command in `top`, which holds a table, with an empty environment in place of this one."""
    venv.create(top / "env", symlinks=True)
    study(effects=(0, 0, 2, 2), n=100).to_csv(top / "study.csv", index=False)
    others = [folder for folder in os.environ["PATH"].split(os.pathsep) if Path(folder) != Path(sys.executable).parent]
    env = os.environ | {"PATH": os.pathsep.join([str(top / "env" / "bin"), *others]), "PYTHONPATH": ""}
    env |= {"PREFECT_HOME": str(top / "prefect"), "DVC_SITE_CACHE_DIR": str(top / "dvc")}
    run = partial(shell, cwd=top, env=env)
    run.folder, run.python, run.site = top, top / "env/bin/python", next(top.glob("env/lib/*/site-packages"))
    return run


def clusters_in(folder):
    assert "</html>" in (folder / "report.html").read_text("utf-8")
    return sorted(pd.read_csv(folder / "tasks.csv").groupby("cluster")["task"].agg("".join))


CORE, FULL = project(ROOT / "core"), project(ROOT)
PLANTED = ["s0s1", "s2s3"]


@pytest.fixture
def light(tmp_path):
    """An environment with links to the source and to what orthofuse-core needs. Nothing else can be imported."""
    run = new_environment(tmp_path)
    for found in map(distribution, with_all_they_need(CORE["dependencies"])):
        for name in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (run.site / name).exists():
                (run.site / name).symlink_to(found.locate_file(name))
    (run.site / "source.pth").write_text(str(ROOT / "src"))
    return run


def test_core_has_the_bounds_of_the_full_package():
    assert by_name(CORE["dependencies"]).items() <= by_name(FULL["dependencies"]).items()
    for key in ("requires-python", "scripts", "license"):
        assert CORE[key] == FULL[key]
    assert (ROOT / "core" / "LICENSE").read_text() == (ROOT / "LICENSE").read_text()


def test_core_is_light():
    names = with_all_they_need(CORE["dependencies"]) | {CORE["name"]}
    assert len(names) <= MOST_PACKAGES and not names & TOOLS


def test_each_dependency_is_in_core_or_has_a_message():
    full, core = set(by_name(FULL["dependencies"])), set(by_name(CORE["dependencies"]))
    named = {package.requirement for package in optional.PACKAGES.values() if package.remedy != optional.EXTRA}
    assert full - core - {"rich"} == named  # without rich, progress is plain text


def test_both_wheels_hold_the_same_files(tmp_path):
    contents = []
    for number, folder in enumerate([ROOT, ROOT / "core"]):
        shell(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / str(number), cwd=folder)
        (wheel,) = (tmp_path / str(number)).glob(f"*-{orthofuse.__version__}-*.whl")
        with zipfile.ZipFile(wheel) as archive:
            contents.append({name for name in archive.namelist() if ".dist-info/" not in name})
    assert contents[0] == contents[1]


def test_core_takes_a_csv_to_a_report(light):
    done = light("python", "-c", LIBRARY + COMMAND, "fit", "study.csv", *ROLES, "--set", "compute.workers=1")
    assert done.stderr == "" and "not tracked" in done.stdout and not (light.folder / "mlruns").exists()
    assert clusters_in(light.folder / "out") == PLANTED
    assert "passed" in (light.folder / "out/.stages/validate/docs/index.html").read_text()
    assert clusters_in(light.folder / "library") == PLANTED


@pytest.mark.scenario
@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
def test_core_gives_the_same_numbers(light):
    light("python", "-c", LIBRARY)
    in_full = orthofuse.fit(pd.read_csv(light.folder / "study.csv"), "site", "y", "t", X, executor=1)
    pd.testing.assert_frame_equal(orthofuse.load(light.folder / "saved").tasks, in_full.tasks)


def test_a_command_that_lacks_a_package_says_what_to_install(light):
    study(n=5).to_excel(light.folder / "study.xlsx")
    study(n=5).to_stata(light.folder / "study.dta")
    (light.folder / "study.xls").write_bytes(b"\xd0\xcf\x11\xe0")
    commands = [
        ("the full orthofuse", ["init", "workspace"]),
        ("'pip install openpyxl'", ["fit", "study.xlsx", *ROLES]),
        ("'pip install xlrd'", ["fit", "study.xls", *ROLES]),
        ("'pip install pyreadstat'", ["fit", "study.dta", *ROLES]),
        ("'pip install rdata'", ["fit", str(ROOT / "tests/fixtures/from_r.rds"), *ROLES]),
        ("'pip install sqlalchemy'", ["fit", "sqlite:///study.db", "--query", "select 1", *ROLES]),
        ("'pip install requests'", ["fit", "http://127.0.0.1:1/study.csv", *ROLES]),
        ("'pip install s3fs'.", ["fit", "s3://bucket/study.csv", *ROLES]),
        ("'pip install cvxpy'", ["fit", "study.csv", *ROLES, "--set", "fuse.solver=cvxpy"]),
        ("'pip install distributed'", ["run", *flags(TABLE | {"compute.dask": "tcp://127.0.0.1:1"})]),
    ]
    env = light.keywords["env"] | {"AWS_ENDPOINT_URL": "http://127.0.0.1:1", "AWS_EC2_METADATA_DISABLED": "true"}
    done = light("python", "-c", COMMANDS, json.dumps([arguments for _, arguments in commands]), env=env)
    for (remedy, _), (code, errors) in zip(commands, map(json.loads, done.stdout.splitlines()), strict=True):
        assert code == 1 and re.fullmatch(rf"error: .*is not installed\. .*{re.escape(remedy)}.*\n", errors), errors
    assert done.stderr == "" and not (light.folder / "workspace").exists()


@pytest.mark.parametrize(
    ("module", "option"),
    [
        ("distributed", {"executor": "tcp://127.0.0.1:1"}),
        ("cvxpy", {"fusion": orthofuse.Fusion("paper", solver="cvxpy")}),
    ],
)
def test_the_library_says_what_to_install(monkeypatch, module, option):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingPackageError, match=f"pip install {module}"):
        orthofuse.fit(study(n=40), "site", "y", "t", [], **{"executor": 1} | option)


@pytest.mark.parametrize("module", ["cvxpy.no_such_part", "no_such_package"])
def test_any_other_failed_import_keeps_its_traceback(module):
    with pytest.raises(ModuleNotFoundError), optional.naming_missing_packages():
        raise ModuleNotFoundError(name=module)


@pytest.mark.scenario
def test_a_flow_in_core_says_what_to_install(light):
    done = light("python", "-m", "flows.analysis", env=light.keywords["env"] | {"PYTHONPATH": str(ROOT)}, check=False)
    assert done.returncode == 1 and re.fullmatch(r"error: .*needs prefect.*the full orthofuse.*\n", done.stderr)


@pytest.mark.scenario
def test_the_other_commands_work_in_core(light, here):
    table = flags(TABLE | {"compute.workers": 2})
    commands = [["stage", "fuse", *table], ["run", *table], ["tune", *table]]
    commands.append(["check", "study.csv", *ROLES, "--replicates", "6"])
    study().to_parquet(here / "study.parquet")
    (here / "sites.yaml").write_text("study: {task: site, outcome: y, treatment: t}")
    commands.append(["fit", str(here / "study.parquet"), *ROLES, "--set", "data.part_rows=200"])
    commands += [
        ["summarise", "study.csv", f"--params={here}/sites.yaml", "--out=a.json"],
        ["combine", "a.json", "--out=all"],
    ]
    done = light("python", "-c", COMMANDS, json.dumps(commands))
    assert [json.loads(line)[0] for line in done.stdout.splitlines()] == [0] * len(commands), done.stdout


def test_pandas_and_great_expectations_give_the_same_outcomes(here, monkeypatch):
    bad_homes = small_recs().reset_index(drop=True)
    bad_homes.loc[1, "DOEID"], bad_homes.loc[3, "state_postal"] = bad_homes.DOEID[0], "XX"
    bad_homes.loc[2:9, "HDD65"], bad_homes.loc[200:300, "DOLLAREL"] = 99999, np.nan
    tables = {"good": (study(n=30), TABLE), "leaky": (study(n=30).eval("copy = 2 * y"), TABLE), "bad": (bad_homes, {})}
    suites = {}
    for name, (frame, changes) in tables.items():
        frame.to_csv("study.csv", index=False)
        run_stage(analysis := job(changes, data__source="study.csv"), "ingest")
        suites |= {f"{name} {part}": suite for part, suite in _suites(analysis).items()}
    odd = pd.DataFrame({"a": [0.0, -1.5, np.nan, np.inf], "b": 2, "c": list("xyxz")}).rename_axis("row")
    checks = [
        ("ExpectTableColumnsToMatchSet", {"column_set": ["a", "z"], "exact_match": False}),
        ("ExpectColumnValuesToBeOfType", {"column": "b", "type_": "float64"}),
        ("ExpectColumnUniqueValueCountToBeBetween", {"column": "b", "min_value": 2}),
        ("ExpectColumnValuesToBeUnique", {"column": "c"}),
        ("ExpectColumnValuesToBeBetween", {"column": "a", "min_value": 0, "max_value": 9, "strict_min": True}),
    ]
    suites["odd"] = odd, [Expectation(name, "It is odd", arguments) for name, arguments in checks]

    expected = run_suites(suites, here / "full")
    monkeypatch.setattr(validation, "installed", lambda module: False)
    found = run_suites(suites, here / "light")
    assert sorted(found, key=str) == sorted(expected, key=str)
    assert {outcome["suite"].split()[0] for outcome in found if not outcome["success"]} == {"leaky", "bad", "odd"}
    assert "data row 3: 99999" in (here / "light" / "index.html").read_text("utf-8")
    with pytest.raises(MissingPackageError, match="great-expectations"):  # and is not passed over
        run_suites({"new": (odd, [Expectation("ExpectColumnValuesToBeIncreasing", "", {"column": "a"})])}, here)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_without_rich_is_drawn_only_in_a_terminal(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setitem(sys.modules, "rich", None)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(terminal, "REDRAW", 0)
    with terminal.progress("Fitting", 4, done=1) as advance:
        advance(1)
    drawn = r"\rFitting\r\rFitting: 50%, 0:00:\d\d left\r\r +\r"
    assert re.fullmatch(drawn if is_terminal else "", screen.getvalue())


def to_install(top, origin, subdirectory):
    """The last commit, as its git URL or as a wheel that is built from its sdist."""
    if origin == "git":
        return f"git+{ROOT.as_uri()}" + f"#subdirectory={subdirectory}" * bool(subdirectory)
    shell("git", "clone", "--quiet", ROOT, top / "clone")
    shell("uv", "build", "--quiet", "--out-dir", top / "dist", top / "clone" / subdirectory)
    return next(top.glob("dist/*.whl"))


@uses_the_index
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_core_from_the_index(tmp_path, origin):
    run = new_environment(tmp_path)
    shell("pip", "--python", run.python, "install", "--quiet", to_install(tmp_path, origin, "core"), cwd=tmp_path)
    names = {canonicalize_name(path.name.partition("-")[0]) for path in run.site.glob("*.dist-info")}
    print(f"orthofuse-core: {len(names)} packages")
    assert "orthofuse-core" in names and len(names) <= MOST_PACKAGES and not names & TOOLS
    assert run("orthofuse", "fit", "study.csv", *ROLES).stderr == ""
    assert clusters_in(tmp_path / "out") == PLANTED
    run("python", "-c", LIBRARY)


@uses_the_index
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_full_package_from_the_index(tmp_path, origin):
    run, workspace = new_environment(tmp_path), tmp_path / "workspace"
    # uv, since pip takes many minutes over these; and bytecode, without which Prefect's server is slow to start.
    shell("uv", "pip", "install", "--python", run.python, "--compile-bytecode", to_install(tmp_path, origin, ""))
    print(f"orthofuse: {len(list(run.site.glob('*.dist-info')))} packages")
    run("orthofuse", "init", workspace)
    params = YAML().load(workspace / "params.yaml")
    for key, value in (TABLE | {"data.source": "../study.csv"}).items():
        section, name = key.split(".")
        params[section][name] = value
    YAML().dump(params, workspace / "params.yaml")
    run("python", "-m", "flows.analysis", cwd=workspace)
    assert clusters_in(workspace / "reports") == PLANTED
    assert (workspace / "data/validate/docs/validations").is_dir()  # of Great Expectations
    run("dvc", "repro", cwd=workspace)
    # The index may have a newer MLflow than ours, which could not open that one's database.
    assert run("python", "-c", STATUSES, cwd=workspace).stdout.split() == ["FINISHED"] * 2
