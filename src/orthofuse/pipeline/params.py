"""Loads parameters: the built-in ones, then files, then single changes. Names those that are left nothing to do."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from pydantic import ValidationError
from ruamel.yaml import YAML, YAMLError

from orthofuse.addresses import masked, without_secrets
from orthofuse.errors import SettingsError, suggestion
from orthofuse.fusion.settings import KNOBS
from orthofuse.models.catalogue import KEYS
from orthofuse.pipeline.schema import Params
from orthofuse.pipeline.workspace import TEMPLATES

BUILT_IN = ("params.yaml", "pipelines/tuning/params.yaml", "pipelines/simulation/params.yaml")
OF_ROWS = "model", "outcome", "treatment", "covariates", "categorical", "exclude", "allow", "leak_r2"


def _read(path: Path) -> dict[str, Any]:
    """As YAML 1.2, like DVC, so that 1e-12 is a number and `no` is text."""
    try:
        content = YAML(typ="safe", pure=True).load(path.read_bytes())
    except OSError as error:
        raise SettingsError(f"Cannot read the parameters in {path}: {error.strerror}. Check the path.") from None
    except YAMLError as error:
        line = f" at line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
        problem = getattr(error, "problem", None) or "it is not UTF-8 text"
        raise SettingsError(f"{path} is not valid YAML{line}: {problem}.") from None
    if not isinstance(content, dict | None):
        raise SettingsError(f"{path} must hold keys and values, as the params.yaml from 'orthofuse init' does.")
    return content or {}


def _assign(values: dict[str, Any], key: str, value: Any, origin: object) -> None:
    known = ["seed", *(f"{name}.{item}" for name, section in values.items() if name != "seed" for item in section)]
    name, *below = key.split(".", 2)
    if key == "seed":
        values[key] = value
    elif name in values and not below:
        if not isinstance(value, dict):
            raise SettingsError(
                f"{origin}: {key} is a section. Set one of its keys, such as {key}.{next(iter(values[key]))}."
            )
        for item, inner in value.items():
            _assign(values, f"{key}.{item}", inner, origin)
    elif key in known:
        values[name][below[0]] = value
    elif len(below) == 2 and f"{name}.{below[0]}" in known and isinstance(values[name][below[0]], dict):
        values[name][below[0]][below[1]] = value
    else:
        elsewhere = [full for full in known if full.endswith("." + key.rpartition(".")[2])]
        hint = suggestion(key, elsewhere or [*known, *values]) or "".join(
            f" Did you mean '{full}'?" for full in elsewhere[:1]
        )
        raise SettingsError(f"{origin}: there is no parameter '{masked(key)}'.{hint}")


def parse_changes(texts: Sequence[str]) -> dict[str, Any]:
    """From KEY=VALUE. A value is YAML where it can be read as YAML, and text otherwise."""
    changes = {}
    for text in texts:
        key, equals, written = (part.strip() for part in text.partition("="))
        if not equals:
            raise SettingsError(f"--set takes KEY=VALUE, such as fuse.tau=5, not {masked(text)!r}.")
        try:
            value = YAML(typ="safe", pure=True).load(written)
        except YAMLError:
            value = written
        literal = (key == "data.sha256" and value is not None) or (isinstance(value, dict) and written[0] != "{")
        changes[key] = written if literal or (isinstance(value, str) and written[0] not in "'\"") else value
    return changes


def load_params(files: Sequence[Path] = (), changes: Mapping[str, Any] | None = None) -> Params:
    values: dict[str, Any] = {}
    for name in BUILT_IN:
        values |= _read(TEMPLATES / name)
    values["study"] = dict.fromkeys(KEYS) | values["study"]
    for path in files:
        for key, value in _read(path).items():
            _assign(values, str(key), value, path)
    for key, value in (changes or {}).items():
        _assign(values, key, value, "--set")
    try:
        params = Params.model_validate(values)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for item in error.errors():
            key = ".".join(map(str, item["loc"][:2]))
            given = "" if item["type"] == "value_error" else without_secrets(f", not {item['input']!r}")
            problems.setdefault(key, f"Parameter {key}: {item['msg'].removeprefix('Value error, ')}{given}.")
        raise SettingsError("\n".join(problems.values())) from None
    try:
        params.fusion()
    except SettingsError as error:
        raise SettingsError(f"Parameters fuse and pilot: {error}") from None
    return params


def workspace_params(file: str | None = None, preset: str | None = None, changes: Sequence[str] = ()) -> Params:
    """The parameters of the current folder, with `file` in place of its params.yaml, and a preset laid over them."""
    main, *others = map(Path, BUILT_IN)
    files = [path for path in others if path.exists()] + ([Path(file)] if file else [main] * main.exists())
    if preset:
        own = Path("pipelines") / preset / "params.yaml"
        if not (TEMPLATES / own).exists():
            raise SettingsError(f"There is no preset '{preset}'. The one preset is 'paper'.")
        files.append(own if own.exists() else TEMPLATES / own)
    origin = Path(os.path.relpath(file or main))
    name = "" if origin == main else str(origin.with_suffix(""))
    return load_params(files, parse_changes(changes)).model_copy(update={"origin": name})


def idle_parameters(params: Params) -> list[str]:
    data, study, suffix = params.data, params.study, PurePath(params.data.source).suffix.lower()
    learns_chances = study.uses_arms and "propensity" not in study.given()
    rules = [
        (study.estimate, "a table of summaries has no rows", [*(f"study.{k}" for k in OF_ROWS), "screen", "nuisance"]),
        (not learns_chances, "this model learns no propensities", ["nuisance.clip"]),
        (study.covariates != "rest", "it acts only where the covariates are 'rest'", ["screen"]),
        (study.recipe != "recs", "the recipe is not 'recs'", ["recs"]),
        (
            params.fuse.rule != "paper",
            "it is for the rule 'paper'",
            [f"fuse.{knob}" for knob in KNOBS],
        ),
        (data.source != "eia", "the source is not 'eia'", ["data.url"]),
        (suffix in (".csv", ".tsv", ".parquet", ".feather", ".dta"), "the source has no sheets", ["data.sheet"]),
    ]
    usual, found = load_params(), dict[str, str]()
    for _, reason, keys in (rule for rule in rules if rule[0]):
        defaults = usual.flat(*keys)
        for key, value in params.flat(*keys).items():
            if value not in (defaults[key], None, [], "none"):
                found.setdefault(key, f"Parameter {key} has no effect: {reason}.")
    return list(found.values())
