"""The parts of a `SpaceTimeModel`. Each has a pattern in space and a memory in time.

The names in `__all__` are public. The submodules are internal, and may change.
"""

from pystem.parts.autoregression import AR
from pystem.parts.catalogue import Common, Field, Group, Latent, Nugget, Site
from pystem.parts.graph import Graph
from pystem.parts.memories import Cycle

__all__ = ["AR", "Common", "Cycle", "Field", "Graph", "Group", "Latent", "Nugget", "Site"]
