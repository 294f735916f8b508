"""The one validated object behind the flags, the job file and the Python keywords."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.options import option

METHODS = ("tpdate", "ot-cfm", "gw-cfm", "fgw-cfm", "qot-straight")
# The methods that couple by the action of the Lagrangian. They differ only in their paths.
QOT_METHODS = ("tpdate", "qot-straight")
FLOWS = ("pair", "interaction")
STEPS, PAPER_STEPS, BATCH_SIZE = 1000, 3000, 256
# At their defaults these are left out of fingerprints, which adding them must not have changed.
_ADDED_LATER = ("axis", "sample_key", "overlap", "deform", "growth_key", "allowed_transitions")

Time = float | str


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a fit. Each names the first stage whose result depends on it."""

    time_key: str = option("time", kinds.TEXT, "prepare", "obs column of times or depths")
    times: tuple[Time, ...] = option((), kinds.TIMES, "prepare", "one time for each input")
    time_map: Mapping[str, float] | None = option(
        None, kinds.NUMBER_MAP, "prepare", "the number that each time label stands for"
    )
    hold_out: tuple[Time, ...] = option(
        (), kinds.TIMES, "prepare", "slices or samples kept out of the fit, to score it on"
    )
    sample_key: str | None = option(
        None, kinds.TEXT, "prepare", "obs column that tells apart several samples of one time"
    )
    spatial_key: str = option("spatial", kinds.TEXT, "prepare", "obsm entry of 2 or 3 coordinates")
    spatial_columns: tuple[str, ...] = option(
        (), kinds.TEXTS, "prepare", "2 or 3 obs columns of coordinates, instead of an obsm entry"
    )
    coordinates: tuple[str, ...] = option(
        (), kinds.TEXTS, "prepare", "one coordinates file for each CSV or TSV file of counts"
    )
    table: str | None = option(None, kinds.TEXT, "prepare", "table of a SpatialData store")
    coordinate_system: str | None = option(
        None,
        kinds.TEXT,
        "prepare",
        "place a SpatialData table's rows at their shapes or points, in this coordinate system",
    )
    bin_size: int | str | None = option(
        None,
        kinds.BIN_SIZE,
        "prepare",
        "side of a square bin, in µm for Visium HD (default: 8) and in DNBs for Stereo-seq "
        "(default: 50), or cells for the segmented cells",
    )
    features: str | None = option(
        None, kinds.TEXT, "prepare", "obsm entry, or X, to take as it is instead of computing PCs"
    )
    layer: str | None = option(
        None, kinds.TEXT, "prepare", "layer to read instead of X, or raw for .raw"
    )
    expression: str = option(
        "auto", kinds.choice("auto", "counts", "log", "scaled"), "prepare", "what the values are"
    )
    drop_invalid: bool = option(
        False, kinds.FLAG, "prepare", "drop cells that have NaN or infinite values"
    )
    keep_zero_genes: bool = option(
        False, kinds.FLAG, "prepare", "take a gene that is 0 in a whole slice as measured, and off"
    )
    label_key: tuple[str, ...] = option(
        (), kinds.TEXTS, "prepare", "obs columns to carry to predicted cells"
    )
    growth_key: str | None = option(
        None,
        kinds.TEXT,
        "prepare",
        f"obs column of each cell's expected growth factor, a prior for {Option('growth', True)}",
    )
    n_genes: int = option(1500, kinds.COUNT, "prepare", "number of variable genes")
    n_pcs: int = option(50, kinds.COUNT, "prepare", "number of principal components")
    scale: str = option(
        "unit", kinds.choice("unit", "none"), "prepare", "unit: scale positions into [-1, 1]"
    )
    modalities: Mapping[str, tuple[float, float]] | None = option(
        None, kinds.WEIGHT_MAP, "prepare", "η and λ for 'features' or for further obsm entries"
    )

    align: str | None = option(
        None,
        kinds.choice("keep", "rigid", "mirror", "none"),
        "align",
        "keep (default): follow the tissue's turn; rigid: each slice has a frame of its own; "
        "mirror: and may be turned over; none: no rigid step",
    )
    flip: Mapping[str, bool] | None = option(
        None,
        kinds.FLAG_MAP,
        "align",
        "overrule whether a slice is turned over against the first, with "
        f"{Option('align', 'mirror')}",
    )
    overlap: str = option(
        "full",
        kinds.choice("full", "partial"),
        "align",
        "full: neighbouring slices cover the same tissue; partial: find the part that they share",
    )
    deform: str = option(
        "none",
        kinds.choice("none", "scale", "warp"),
        "align",
        f"what {Option('align', 'rigid')} or mirror may also undo: a difference in size, or that "
        "and a bend",
    )
    seed: int = option(0, kinds.SEED, "align", "seed of every random choice")

    preset: str | None = option(
        None, kinds.choice("paper"), "couple", "the paper's recipe, with none of our additions"
    )
    method: str = option("tpdate", kinds.choice(*METHODS), "couple", "coupling and path")
    eta: float | None = option(
        None, kinds.POSITIVE, "couple", "η, the weight of spatial motion (default: from the data)"
    )
    lam: float | None = option(
        None, kinds.NON_NEGATIVE, "couple", "λ, the weight of spatial distortion (default: η)"
    )
    lagrangian: Any = option(
        None, kinds.LAGRANGIAN, "couple", "spatial Lagrangian to use instead of the fusion"
    )
    axis: str = option(
        "time",
        kinds.choice("time", "depth"),
        "predict",
        "time: cells change between slices; depth: the slices are sections of one still tissue",
    )
    growth: bool = option(False, kinds.FLAG, "couple", "let mass grow and die")
    total_mass: Mapping[str, float] | None = option(
        None, kinds.NUMBER_MAP, "predict", "each slice's total mass (default: its number of cells)"
    )
    allowed_transitions: Mapping[str, list[str]] | None = option(
        None,
        kinds.TRANSITIONS,
        "couple",
        "all that each label may become, itself included; a label without a list is free",
    )
    tolerance: float = option(
        0.005, kinds.POSITIVE, "couple", "largest relative gap of a plan above its lower bound"
    )
    neighbours: int | None = option(
        None, kinds.COUNT, "couple", "K, the edges sought for each cell in a search"
    )
    rounds: int | None = option(None, kinds.COUNT, "couple", "most Frank-Wolfe rounds")

    steps: int | None = option(
        None,
        kinds.COUNT,
        "train",
        f"training steps of each interval's network (default: {STEPS}; "
        f"the preset has one network for all, and {PAPER_STEPS})",
    )
    batch_size: int | None = option(
        None,
        kinds.COUNT,
        "train",
        f"pairs in a step, over all workers (default: {BATCH_SIZE}; if the steps are not given "
        "either, several workers of one network take so many each, in fewer steps)",
    )
    flow: tuple[str, ...] = option(
        (), kinds.choices(*FLOWS), "train", "fields to learn besides the particle field"
    )
    self_driven: Any = option(
        None,
        kinds.FUNCTION,
        "train",
        "b(states, times), on top of which the interaction is learned "
        "(default: the particle field)",
    )

    engine: str = option("auto", kinds.choice("auto", "local", "ray"), None, "where to compute")
    address: str | None = option(None, kinds.TEXT, None, "address of a running Ray cluster")
    workers: int | None = option(None, kinds.COUNT, None, "the most CPUs to compute on at once")
    device: str = option("auto", kinds.choice("auto", "cpu", "cuda"), None, "where to train")
    chunk_cells: int = option(4096, kinds.COUNT, None, "cells read at a time while preparing")
    tracking_uri: str | None = option(
        None, kinds.TEXT, None, "MLflow server or database, or 'none' (default: SQLite in the run)"
    )
    quiet: bool = option(False, kinds.FLAG, None, "show no progress")

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None or (isinstance(value, list | tuple) and not value):
                value = field.default
            else:
                value = kinds.convert(field, value)
            object.__setattr__(self, field.name, value)
        self._check_combination()

    def _check_combination(self) -> None:
        if self.flip and self.alignment != "mirror":
            raise InputError(
                f"{Option('flip')} overrules a mirror alignment. Add {Option('align', 'mirror')}."
            )
        if self.deform != "none" and not self.own_frames:
            raise InputError(
                f"{Option('deform', self.deform)} brings each slice into the first one's frame. "
                f"Add {Option('align', 'rigid')}, or {Option('align', 'mirror')} if some may be "
                "turned over."
            )
        if self.total_mass and not self.growth:
            raise InputError(
                f"{Option('total_mass')} matters only when mass may change. Add "
                f"{Option('growth', True)}."
            )
        if self.total_mass and min(self.total_mass.values()) <= 0:
            raise InputError(
                f"{Option('total_mass')} has a value of 0 or less. Give positive masses."
            )
        if self.allowed_transitions and not self.label_key:
            raise InputError(
                f"{Option('allowed_transitions')} speaks of labels. Name their obs column with "
                f"{Option('label_key')}."
            )
        if self.allowed_transitions and self.preset == "paper":
            raise InputError(
                "The paper's solver has fixed edges, which may admit no plan that obeys "
                f"{Option('allowed_transitions')}. Drop that, or {Option('preset', 'paper')}."
            )
        if self.address and self.engine == "local":
            raise InputError(
                f"{Option('address')} names a cluster, but {Option('engine')} is local. Drop one "
                "of them."
            )
        if self.lagrangian is not None and (self.eta is not None or self.lam is not None):
            raise InputError(
                f"{Option('eta')} and {Option('lam')} weigh the default Lagrangian, which "
                f"{Option('lagrangian')} replaces. Give the weights to that Lagrangian instead."
            )
        if self.self_driven is not None and "interaction" not in self.flow:
            raise InputError(
                f"{Option('self_driven')} is what an interaction is learned on top of. Add "
                f"{Option('flow', 'interaction')}."
            )

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Build from keywords, refusing an unknown one with the name that was likely meant."""
        kinds.check_names(options, [field.name for field in fields(cls)])
        return cls(**options)

    @property
    def alignment(self) -> str:
        """`align`, or its default: the paper has no rigid step."""
        return self.align or ("none" if self.preset == "paper" else "keep")

    @property
    def training_steps(self) -> int:
        """`steps`, or its default."""
        return self.steps or (PAPER_STEPS if self.preset == "paper" else STEPS)

    @property
    def scalable(self) -> bool:
        """Whether the planner may trade steps for a larger batch, as neither is given."""
        return self.steps is None and self.batch_size is None and self.preset != "paper"

    def without_code(self) -> Self:
        """With only the names of a user's code, for a worker that has no need to import it."""
        named = self.to_json()
        return replace(self, lagrangian=named["lagrangian"], self_driven=named["self_driven"])

    @property
    def own_frames(self) -> bool:
        """Whether each slice lies in a frame of its own, so that results are in the first's."""
        return self.alignment in ("rigid", "mirror")

    def to_json(self) -> dict[str, Any]:
        """What is kept of the settings: no credentials, and only the name of a user's code."""
        document = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in ("lagrangian", "self_driven"):
            if (code := document[name]) is not None and not isinstance(code, str):
                # A default repr has the object's address, which differs in each process.
                document[name] = re.sub(r" at 0x[0-9a-f]+", "", repr(code))
        if self.tracking_uri and self.tracking_uri.startswith("sqlite:///"):
            database = os.path.abspath(self.tracking_uri.removeprefix("sqlite:///"))
            document["tracking_uri"] = f"sqlite:///{database}"
        for name in ("tracking_uri", "address"):
            document[name] = document[name] and without_credentials(document[name])
        document["coordinates"] = [without_credentials(url) for url in self.coordinates]
        return document

    def of_stage(self, stage: str) -> dict[str, Any]:
        """The options that `stage` is the first to depend on, as `to_json` gives them."""
        document = self.to_json()
        own = (f for f in fields(self) if f.metadata["stage"] == stage)
        kept = (f for f in own if f.name not in _ADDED_LATER or document[f.name] != f.default)
        return {f.name: document[f.name] for f in kept}


def without_credentials(text: str) -> str:
    """`text` without the user, password and query of any URL in it."""
    return re.sub(r"(://[^\s?]*)\?\S*", r"\1", re.sub(r"://[^\s/]*@", "://", text))
