import argparse
from importlib import import_module

NAMES = ("calibration", "checks", "curved", "looks", "mixed", "large", "peers", "recs", "speed")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints the tables of the docs.")
    parser.add_argument("name", nargs="?", choices=[*NAMES, "accuracy"], help="default: all; accuracy is calibration")
    options = parser.add_argument_group(
        "for calibration, checks, curved, looks and mixed; large takes only", argument_default=argparse.SUPPRESS
    )
    options.add_argument("--only", metavar="PATTERN", help="a regular expression for the designs to run")
    options.add_argument("--replicates", type=int)
    options.add_argument("--workers", type=int)
    options.add_argument("--seed", type=int, help="for calibration alone")
    given = vars(parser.parse_args())
    chosen = given.pop("name")
    for name in ["calibration" if chosen == "accuracy" else chosen] if chosen else NAMES:
        import_module(f"benchmarks.{name}").main(**given if name in NAMES[:6] else {})
