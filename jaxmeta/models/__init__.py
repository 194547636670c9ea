"""The built-in models. Each is written with only what a user's model can use."""

from jaxmeta.models.beverton_holt import BevertonHolt
from jaxmeta.models.competition import Competition
from jaxmeta.models.consumer_resource import ConsumerResource
from jaxmeta.models.food_web import FoodWeb
from jaxmeta.models.host_parasitoid import HostParasitoid
from jaxmeta.models.nutrient_chain import NutrientChain
from jaxmeta.models.predator_prey import PredatorPrey
from jaxmeta.models.species_pool import species_pool
from jaxmeta.models.stage_structured import StageStructured

__all__ = [
    "BevertonHolt",
    "Competition",
    "ConsumerResource",
    "FoodWeb",
    "HostParasitoid",
    "NutrientChain",
    "PredatorPrey",
    "StageStructured",
    "species_pool",
]
