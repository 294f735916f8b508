"""The options that a sweep has beside those of a fit."""

from dataclasses import dataclass, fields

from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import Command, InputError, Option
from tpdate_dist.interface.options import Kind, option
from tpdate_dist.interface.settings import Settings

PAPER_GRID = (0.01, 0.1, 1.0, 10.0, 100.0)
# Multiples of the data's own η. At the lowest the features decide, and at the highest position.
AROUND_DEFAULT = (1 / 16, 1 / 4, 1, 4, 16)
OBJECTIVES = ("discrepancy", "fused_w2", "spatial_w2", "expression_w2", "sc_emse")
_DEFAULT_TRIALS = 25
_WITHOUT_LAM = ("ot-cfm", "fgw-cfm")


def _values(one: Kind, wanted: str) -> Kind:
    def read(given: object) -> tuple[float, ...]:
        if not (items := kinds.as_list(given)):
            raise ValueError(given)
        return tuple(sorted({one.read(item) for item in items}))

    return Kind(read, wanted, "V", many=True)


_ETAS = _values(kinds.POSITIVE, "one or more numbers above 0")
_LAMS = _values(kinds.NON_NEGATIVE, "one or more numbers of 0 or more")
_SEARCHES, _OBJECTIVES = kinds.choice("grid", "optuna"), kinds.choice(*OBJECTIVES)


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """For Optuna, the smallest and the largest of `eta` and of `lam` are the bounds."""

    eta: tuple[float, ...] = option(
        (), _ETAS, "sweep", "values of η, or bounds for Optuna (default: around the data's own)"
    )
    lam: tuple[float, ...] = option((), _LAMS, "sweep", "likewise of λ")
    search: str = option("grid", _SEARCHES, "sweep", "every pair, or Optuna with early stopping")
    trials: int | None = option(
        None, kinds.COUNT, "sweep", f"settings that Optuna tries (default: {_DEFAULT_TRIALS})"
    )
    repeats: int = option(
        1, kinds.COUNT, "sweep", f"seeds for each setting, from {Option('seed')} up"
    )
    objective: str = option(
        "", _OBJECTIVES, "sweep", "the score to make smallest (default: discrepancy)"
    )
    min_variance: float = option(
        0.9, kinds.NON_NEGATIVE, "sweep", "share of the features' variance that the best must keep"
    )

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            absent = value is None or value is field.default
            value = field.default if absent else kinds.convert(field, value)
            object.__setattr__(self, field.name, value)
        if self.search == "grid" and self.trials is not None:
            raise InputError(
                f"{Option('trials')} counts Optuna's settings. Add {Option('search', 'optuna')}, "
                "or drop it."
            )

    @property
    def budget(self) -> int:
        return self.trials or _DEFAULT_TRIALS

    @property
    def metrics(self) -> list[str]:
        """All that a trial is scored on."""
        return list(dict.fromkeys([self.objective, "fused_w2", "variance_ratio"]))

    def axes(self, settings: Settings, own: float | None = None) -> dict[str, tuple[float, ...]]:
        """The values of η and of λ: by default around the data's `own` η, or else the paper's.

        A method or a Lagrangian on which η or λ would have no effect is refused.
        """
        if settings.lagrangian is not None:
            raise InputError(
                f"A sweep varies η and λ, which {Option('lagrangian')} replaces. Drop it."
            )
        if settings.method == "gw-cfm":
            raise InputError(
                f"{Option('method', 'gw-cfm')} has no weight to vary. Use another, or "
                f"{Command('fit')}."
            )
        without_lam = settings.method in _WITHOUT_LAM
        if without_lam and len(self.lam) > 1:
            raise InputError(
                f"{Option('method', settings.method)} does not depend on λ. Drop {Option('lam')}."
            )
        grid = tuple(float(f"{own * k:.3g}") for k in AROUND_DEFAULT) if own else PAPER_GRID
        eta, lam = self.eta or grid, self.lam or ((0.0,) if without_lam else grid)
        if self.search == "optuna" and len(eta) == len(lam) == 1:
            raise InputError(
                f"Optuna needs a range. Give {Option('eta')} or {Option('lam')} a low and a high "
                "value."
            )
        if self.search == "optuna" and len(lam) > 1 and lam[0] == 0:
            raise InputError(
                f"Optuna searches λ on a log scale. Give {Option('lam')} a low value above 0."
            )
        return {"eta": eta, "lam": lam}
