"""Recipes: what is particular to one data set, which the general stages ask for and do not name."""

from typing import TYPE_CHECKING

from orthofuse.recipes.recs.recipe import Recs
from orthofuse.recipes.recs.sources import SOURCES
from orthofuse.recipes.table import Recipe

if TYPE_CHECKING:
    from orthofuse.machinery.schema import Params

__all__ = ["SECTIONS", "SOURCES", "Recipe", "recipe_of"]
RECIPES = {"table": Recipe, "recs": Recs}
SECTIONS = tuple(recipe.section for recipe in RECIPES.values() if recipe.section)


def recipe_of(params: "Params") -> Recipe:
    return RECIPES[params.study.recipe](params)
