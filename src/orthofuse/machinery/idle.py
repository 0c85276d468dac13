"""Names the parameters that were changed from their defaults, but that the others leave nothing to do."""

from pathlib import PurePath

from orthofuse.fusion.settings import KNOBS
from orthofuse.machinery.params import load_params
from orthofuse.machinery.schema import Params

OF_ROWS = "model", "outcome", "treatment", "covariates", "categorical", "exclude", "allow", "leak_r2"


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
