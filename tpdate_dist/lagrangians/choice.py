"""From a method's name and the weights of the modalities to the Lagrangians of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.lagrangians.fusion import Fusion
from tpdate_dist.lagrangians.gromov import GromovWasserstein, StaticFusion
from tpdate_dist.lagrangians.kinetic import Kinetic
from tpdate_dist.lagrangians.protocol import Lagrangian
from tpdate_dist.lagrangians.resolve import resolve
from tpdate_dist.lagrangians.separated import Separated

# FGW-CFM mixes its two costs as the paper's Appendix B.7 does.
_OT_SHARE, _GW_SHARE = 0.7, 0.3


@dataclass(frozen=True)
class Choice:
    """The action of `coupling` decides the plan, and cells travel along it by `path`."""

    coupling: Lagrangian
    path: Lagrangian


def choose(
    method: str,
    weights: Mapping[str, tuple[float, float]],
    modalities: Mapping[str, slice],
    custom: Any = None,
) -> Choice:
    """The Lagrangians of `method`. For TP-DATE they are those of the paper's Appendix B.3.

    `weights` has each modality's (η, λ), and `modalities` its columns of a state. `custom` is a
    user's Lagrangian for the positions, in any form that `resolve` takes.
    """
    parts: dict[str, Lagrangian]
    spatial_eta = weights["spatial"][0]
    if method in ("tpdate", "qot-straight"):
        parts = {name: _fusion(*weights[name]) for name in modalities}
        if custom is not None:
            parts["spatial"] = resolve(custom)
    elif custom is not None:
        raise InputError(
            f"{Option('method', method)} has a Lagrangian of its own. Drop "
            f"{Option('lagrangian')}, or use {Option('method', 'tpdate')} or qot-straight."
        )
    elif method == "ot-cfm":
        parts = {name: Kinetic(weights[name][0]) for name in modalities}
    elif method == "gw-cfm":
        parts = {"spatial": GromovWasserstein(spatial_eta)}
    elif method == "fgw-cfm":
        parts = {name: Kinetic(_OT_SHARE * weights[name][0]) for name in modalities}
        parts["spatial"] = StaticFusion(_OT_SHARE * spatial_eta, _GW_SHARE * spatial_eta)
    else:
        raise InputError(
            f"There is no method {method!r}. Use tpdate, ot-cfm, gw-cfm, fgw-cfm or qot-straight."
        )
    coupling = Separated([(modalities[name], part) for name, part in parts.items()])
    return Choice(coupling, coupling if method == "tpdate" else Kinetic())


def _fusion(eta: float, lam: float) -> Lagrangian:
    if lam == 0:
        return Kinetic(eta)
    return GromovWasserstein(lam) if eta == 0 else Fusion(eta, lam)
