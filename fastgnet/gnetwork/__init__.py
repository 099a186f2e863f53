"""The steady state of G-networks, also known as random neural networks."""

from fastgnet.gnetwork._gradient import Gradients
from fastgnet.gnetwork._network import GNetwork
from fastgnet.gnetwork._solve import solve
from fastgnet.gnetwork._state import SteadyState

__all__ = ["GNetwork", "Gradients", "SteadyState", "solve"]
