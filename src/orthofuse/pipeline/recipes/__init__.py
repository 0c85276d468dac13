"""Recipes: what is particular to one data set, which the general stages ask for and do not name."""

from orthofuse.pipeline.recipes.recipe import Recipe
from orthofuse.pipeline.recipes.recs.recipe import Recs
from orthofuse.pipeline.recipes.recs.sources import SOURCES
from orthofuse.pipeline.schema import Params

__all__ = ["SECTIONS", "SOURCES", "Recipe", "recipe_of"]
RECIPES = {"table": Recipe, "recs": Recs}
SECTIONS = tuple(recipe.section for recipe in RECIPES.values() if recipe.section)


def recipe_of(params: Params) -> Recipe:
    return RECIPES[params.study.recipe](params)
