"""Lagrangians on pairs of cells: their actions and their travelling pairs."""

from tpdate_dist.lagrangians.fusion import Fusion
from tpdate_dist.lagrangians.gromov import GromovWasserstein
from tpdate_dist.lagrangians.kinetic import Kinetic
from tpdate_dist.lagrangians.protocol import Lagrangian, TravellingPair
from tpdate_dist.lagrangians.separated import Separated

__all__ = ["Fusion", "GromovWasserstein", "Kinetic", "Lagrangian", "Separated", "TravellingPair"]
