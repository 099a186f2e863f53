"""Seeded test problems from the literature."""

from fastgnet.examples._gnetwork import *  # noqa: F403
from fastgnet.examples._markov import *  # noqa: F403
from fastgnet.examples._overflow import *  # noqa: F403
from fastgnet.examples._sparse import *  # noqa: F403
