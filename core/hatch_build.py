"""Gives orthofuse-core the files of orthofuse's own wheel. Symbolic links would not survive a clone on Windows."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SameSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        if (here / "PKG-INFO").is_file():  # an sdist, into which this hook has already put them
            build_data["force_include"][str(here / "orthofuse")] = "orthofuse"
            return
        full = tomllib.loads((here.parent / "pyproject.toml").read_text("utf-8"))
        workspace = full["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
        for source, target in {"src/orthofuse": "orthofuse", **workspace}.items():
            build_data["force_include"][str(here.parent / source)] = target
