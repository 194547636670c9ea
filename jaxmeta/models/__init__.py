"""The built-in models. Each is written with only what a user's model can use."""

from jaxmeta.models.nutrient_chain import NutrientChain
from jaxmeta.models.predator_prey import PredatorPrey

__all__ = ["NutrientChain", "PredatorPrey"]
