"""The report's account of what a slope on average price can mean."""

from importlib.resources import files

from orthofuse.report.addendum import Addendum, Studies
from orthofuse.report.figures.diagnostics import placebo

CHECKS = {"study": "As measured", "placebo": "Placebo (synthetic bills)", "without_solar": "Without solar homes"}
HIDDEN = ("recs.exclude", "recs.numeric", "recs.ranges")


def addendum(studies: Studies) -> Addendum:
    if len(studies) == 1:
        return Addendum(hidden=HIDDEN)
    tasks = {name: result.tasks for name, result in studies.items()}
    caveat, section = ((files(__package__) / f"{name}.html").read_text("utf-8") for name in ("caveat", "section"))
    slopes = "; ".join(f"{CHECKS[name].lower()} {each.headline['estimate'][0]:.2f}" for name, each in studies.items())
    return Addendum(
        caveat=caveat if "placebo" in studies else "",
        section=section,
        values={"checks": studies, "check_names": CHECKS},
        figures={"placebo": lambda: placebo(tasks["study"], tasks["placebo"])} if "placebo" in studies else {},
        tables={f"tasks_{name}": table for name, table in tasks.items() if name != "study"},
        lines=[
            "Average price is computed from use, so a fixed charge alone gives a negative slope.",
            f"The average state: {slopes}.",
        ],
        hidden=HIDDEN,
    )
