"""The simulators under the name that releases 0.1 and 0.2 gave them."""

from tpdate_dist.datasets.simulate import KINDS, rotation, simulate, tissue

__all__ = ["KINDS", "rotation", "simulate", "tissue"]
