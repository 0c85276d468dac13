import argparse
from importlib import import_module

NAMES = ("accuracy", "recs", "speed")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints the tables of the docs.")
    parser.add_argument("name", nargs="?", choices=NAMES, help="default: all")
    chosen = parser.parse_args().name
    for name in [chosen] if chosen else NAMES:
        import_module(f"benchmarks.{name}").main()
