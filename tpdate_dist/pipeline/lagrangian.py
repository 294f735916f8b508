"""From the settings to the Lagrangians of the coupling and of the path."""

from functools import partial

from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.settings import Settings
from tpdate_dist.lagrangians.choice import Choice, choose
from tpdate_dist.lagrangians.weights import Spread, default_weights, spread
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.align import states_url
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage
from tpdate_dist.units import Unit

Weights = dict[str, tuple[float, float]]


def resolve_weights(
    place: Workplace, settings: Settings, slices: Slices, aligned: Stage, *, from_signal: bool
) -> Weights:
    """(η, λ) for each modality: the user's where given, otherwise from the data."""
    measure = partial(_spread, slices.modalities, from_signal)
    units = [
        Unit(
            "couple", f"the spread of slice {piece.label}", partial(measure, states_url(aligned, k))
        )
        for k, piece in enumerate(slices.fitted)
    ]
    weights = default_weights(list(place.engine().run(units)), slices.modalities)
    weights |= settings.modalities or {}
    eta, lam = weights["spatial"]
    if settings.eta is not None:
        eta = lam = settings.eta
    weights["spatial"] = (eta, lam if settings.lam is None else settings.lam)
    return {name: (float(eta), float(lam)) for name, (eta, lam) in weights.items()}


def _spread(modalities: dict[str, slice], from_signal: bool, states: str) -> Spread:
    return spread(storage.read_array(states), modalities, from_signal)


def build(settings: Settings, weights: Weights, slices: Slices) -> Choice:
    return choose(settings.method, weights, slices.modalities, settings.lagrangian)
