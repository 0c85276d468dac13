"""The `orthofuse` command. Heavy imports wait until a command runs, so that `--help` is quick."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from orthofuse import __version__
from orthofuse.addresses import is_address, without_secrets
from orthofuse.errors import SettingsError
from orthofuse.models.catalogue import KEYS, MODELS, Role
from orthofuse.terminal import exit_code, quiet_tools

if TYPE_CHECKING:
    from orthofuse.pipeline.job import Job

STAGES = ("ingest", "validate", "screen", "nuisance", "pilot", "fuse", "report")
CHECK_FAILED = 3  # the exit code, since 1 is an error and 2 a wrong flag
EXAMPLES = """examples:
  orthofuse run                          the synthetic sample, to see what a report looks like
  orthofuse run --set data.source=eia    state price elasticities from the RECS 2020 survey
  orthofuse fit stores.csv --task store --outcome "log(units)" --treatment "log(price)" --covariates rest --out report
  orthofuse fit sites.xlsx --task site --estimate effect --std-error se --out report"""
# The flags of `fit`, each of which sets the parameter study.<name>. The models declare more.
ROLES = {
    "task": "the column that names each place: state, school, store; without it, the table is one task",
    "outcome": "a column, or a formula such as 'log(sales)' or 'read + math'",
    "treatment": "a column or a formula; for a vector effect, several with commas",
    "covariates": "columns with commas, 'rest' for all the others, or 'none'",
    "time": "the period, where each task is a series, or for did on a long panel",
    "weights": "a column of survey weights",
    "replicate_weights": "a survey's replicate weights, with commas; * matches anything",
    "groups": "a column that dependent rows share, such as a household's id; or two, with a comma",
    "strata": "a survey's strata, within which the groups are its sampling units",
    "nest": "the larger places in which tasks lie, such as districts; several with commas, from the largest down",
    "mix": "'common', or a file of covariates: give each task's effect for that one mix of people",
    "categorical": "columns whose numbers are codes, with commas",
    "exclude": "columns to leave out of 'rest', with commas; * matches anything",
    "estimate": "for a table of summaries: the column of estimates",
    "std_error": "for a table of summaries: the column of standard errors",
}
# And these set data.<name>.
READING = {
    "query": "where the file is a database's address: the SELECT that gives the table",
    "sheet": "the sheet of a workbook, or '*' to stack all that hold the table",
    "encoding": "the file's encoding, such as cp1251",
    "decimal": "the decimal mark: '.' or ','",
    "date_order": "for dates such as 01/02/2020: dmy, mdy or ymd",
    "missing": "codes for missing, with commas, as in --missing=-99,refused",
}
# And these report.<name>.
REPORTING = {
    "traits": "columns that are constant within a task, with commas, to explain the differences; or a file of them",
    "traits_file": "a table with the task's column and a row for each task; --traits then picks among its columns",
    "site": "your word for a task, such as school",
    "weighting": "the average to lead with: auto, tasks, rows, 'random effects' or precision",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """It quotes the arguments that it does not know."""
        super().error(without_secrets(message))


def add_parameter_flags(parser: argparse.ArgumentParser, preset: bool = True) -> None:
    parser.add_argument("--params", metavar="FILE", help="default: params.yaml here, else the built-in parameters")
    if preset:
        parser.add_argument("--preset", choices=["paper"], help="the paper's own RECS analysis")
    _add_set(parser)


def _add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a parameter, such as seed=1; repeatable"
    )


def _add_table_flags(parser: argparse.ArgumentParser, required: bool) -> None:
    formats = "CSV or TSV, Parquet, Feather, Excel, Stata, SAS, SPSS or R's .rds; several, or a folder, are stacked"
    formats += "; or an http(s), s3 or database address"
    parser.add_argument("file", nargs="+" if required else "*", help=formats)
    parser.add_argument("--out", metavar="DIR", required=required, help="the folder for the report")
    summaries = "; ".join(f"{name}: {about.summary}" for name, about in MODELS.items())
    parser.add_argument("--model", choices=list(MODELS), help=f"{summaries}; default: plm")
    for name, summary in ROLES.items():
        parser.add_argument(f"--{name.replace('_', '-')}", metavar="C", help=summary)
    for name, kind in KEYS.items():
        owners = " and ".join(model for model, about in MODELS.items() if name in about.keys)
        metavar = "C" if isinstance(kind, Role) else "|".join(kind.choices) or "V"
        parser.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=f"for {owners}: {kind.help}")
    parser.add_argument(
        "--replicate-scale", type=float, metavar="X", help="the factor on the replicates' sum of squares"
    )
    parser.add_argument("--filter", metavar="RULE", help="the rows to keep, such as 'age >= 18'")
    for name, summary in (READING | REPORTING).items():
        parser.add_argument(f"--{name.replace('_', '-')}", metavar="V", help=summary)
    parser.add_argument("--ids", action="store_true", help="let the report and messages name single rows by their ids")
    parser.add_argument("--level", type=float, metavar="P", help="the level of every interval; default: 0.95")


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="orthofuse",
        description="Find which places share an effect, how large it is, and how sure you can be.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"orthofuse {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    fit = command("fit", "turn a table of your own into a report")
    _add_table_flags(fit, required=True)
    _add_set(fit)
    check = command("check", "rerun an analysis where the truth is known; give the flags of fit, or those of run")
    _add_table_flags(check, required=False)
    check.add_argument("--replicates", type=int, metavar="N", help="of each test; default: 20")
    add_parameter_flags(check)
    site = command("summarise", "at a site whose rows may not leave: write the small file that combine needs")
    site.add_argument("file", nargs="+", help="the site's table, in any format that fit reads")
    site.add_argument("--out", metavar="FILE", required=True, help="the JSON file to write")
    site.add_argument("--params", metavar="FILE", required=True, help="the parameters that the coordinator sent")
    site.add_argument("--name", help="the site's name, where its table has no task column")
    _add_set(site)
    combine = command("combine", "turn the files that sites sent into a report")
    combine.add_argument("file", nargs="+", help="what summarise wrote at each site, or a folder of such files")
    combine.add_argument("--out", metavar="DIR", required=True, help="the folder for the report")
    combine.add_argument("--params", metavar="FILE", help="parameters, of which the sections fuse and report count")
    _add_set(combine)
    add_parameter_flags(command("run", "run the analysis that the parameters describe, into reports/"))
    stage = command("stage", "run one stage, after any earlier one that is out of date")
    stage.add_argument("name", choices=STAGES)
    add_parameter_flags(stage)
    add_parameter_flags(command("tune", "compare settings of the paper's rule with the automatic one, in MLflow"))
    simulate = command("simulate", "run the paper's Monte Carlo study on synthetic data")
    simulate.add_argument("--quick", action="store_true", help="two replicates, in about a minute")
    add_parameter_flags(simulate, preset=False)
    command("init", "write a workspace for Prefect and DVC").add_argument("folder", metavar="DIR")
    return parser


def _source(paths: list[str]) -> dict[str, Any]:
    """One path is the source. Several are files within the folder that holds them all."""
    if len(paths) == 1:
        return {"data.source": f"./{paths[0]}" if paths[0] in ("sample", "eia") else paths[0]}
    if any(map(is_address, paths)):
        raise SettingsError(
            "Only files on the disk are stacked. Give one address; for S3 it may be a prefix or hold *."
        )
    files = [Path(os.path.abspath(os.path.expanduser(path))) for path in paths]
    folder = os.path.commonpath([file.parent for file in files])
    return {"data.source": folder, "data.files": [str(file.relative_to(folder)) for file in files]}


def _fit_changes(args: argparse.Namespace) -> dict[str, Any]:
    needed = ["outcome", *["treatment"] * (not args.adopted), "covariates"]
    needed = ["task", "estimate", "std_error"] if args.estimate or args.std_error else needed
    if absent := [f"--{name.replace('_', '-')}" for name in (*needed, "out") if not getattr(args, name)]:
        raise SettingsError(
            f"orthofuse {args.command} needs {' and '.join(absent)}. See orthofuse {args.command} --help."
        )
    if args.traits and not args.traits_file and Path(args.traits).expanduser().is_file():
        args.traits, args.traits_file = None, args.traits
    return {
        **_source(args.file),
        **{f"report.{name}": getattr(args, name) for name in REPORTING},
        "report.weighting": args.weighting or "auto",
        **{f"data.{name}": getattr(args, name) for name in READING},
        "report.ids": args.ids,
        "data.filter": args.filter,
        "study.recipe": "table",
        "study.model": args.model or "plm",
        **{f"study.{name}": getattr(args, name) for name in [*ROLES, *KEYS, "replicate_scale"]},
        **({} if args.level is None else {"report.level": args.level}),
        "output.reports": args.out,
        "output.work": str(Path(args.out) / ".stages"),
    }


def _job(args: argparse.Namespace) -> "Job":
    """Of the flags if they name a file, and otherwise of the current folder's parameters."""
    from orthofuse.pipeline.job import Job
    from orthofuse.pipeline.params import load_params, parse_changes, workspace_params

    if getattr(args, "file", None):
        return Job(load_params(changes=_fit_changes(args) | parse_changes(args.set)))
    params = workspace_params(args.params, getattr(args, "preset", None), args.set)
    if args.command == "stage":  # DVC's later stages must see the rows that its ingest did
        return Job(params, "stage", refresh=args.name == "ingest")
    return Job(params, refresh=args.command != "tune")


def _check(args: argparse.Namespace) -> bool:
    from orthofuse.pipeline.checking import check

    args.set = [f"check.replicates={args.replicates}"] * (args.replicates is not None) + args.set
    own = {"params", "preset"} if args.file else set(vars(args)) - {"command", "params", "preset", "set", "replicates"}
    if stray := sorted(f"--{name.replace('_', '-')}" for name in own if getattr(args, name)):
        raise SettingsError(f"orthofuse check takes {stray[0]} only {'without' if args.file else 'with'} a FILE.")
    return check(_job(args))


def _for_sites(args: argparse.Namespace) -> None:
    from orthofuse.pipeline.params import load_params, parse_changes
    from orthofuse.pipeline.sites import combine, summarise

    files, changes, out = (
        [Path(args.params)] if args.params else [],
        parse_changes(args.set),
        Path(args.out).expanduser(),
    )
    if args.command == "combine":
        return combine(load_params(files, changes), args.file, out)
    return summarise(load_params(files, _source(args.file) | {"study.recipe": "table"} | changes), out, args.name)


def _dispatch(args: argparse.Namespace) -> None:
    if args.command == "init":
        from orthofuse.pipeline.workspace import init

        init(Path(args.folder))
    elif args.command in ("summarise", "combine"):
        _for_sites(args)
    elif args.command == "tune":
        from orthofuse.pipeline.tuning import tune

        tune(_job(args))
    elif args.command == "simulate":
        from orthofuse.pipeline.simulation import QUICK, simulate

        args.set = [*QUICK * args.quick, *args.set]
        simulate(_job(args))
    else:
        from orthofuse.pipeline.analysis import analyse

        analyse(_job(args), args.name if args.command == "stage" else "report")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    quiet_tools()
    if args.command == "check":
        passed: list[bool] = []
        return exit_code(lambda: passed.append(_check(args))) or (0 if all(passed) else CHECK_FAILED)
    return exit_code(lambda: _dispatch(args))
