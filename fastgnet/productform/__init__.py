"""Control of product-form networks: which averages can be reached, and the rates that reach them.

The stationary distribution is π(r) = exp(A r + b) / Z(r), where r holds the logarithms of the rates that
an operator can set. The theory is that of "Achievable performance in product-form networks".
"""

from fastgnet.productform._builders import BirthDeath, ClosedJackson, PartiteCSMA
from fastgnet.productform._model import ProductForm
from fastgnet.productform._online import Controller, Simulation, simulate
from fastgnet.productform._targets import Fit, UnachievableError

__all__ = [
    "BirthDeath",
    "ClosedJackson",
    "Controller",
    "Fit",
    "PartiteCSMA",
    "ProductForm",
    "Simulation",
    "UnachievableError",
    "simulate",
]
