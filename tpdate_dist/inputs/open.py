"""The path of an input, from its reader through every check. It needs no cluster and little memory.

What comes out is an `Inputs`, which `data/prepare.py` and `data/archive.py` store.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.inputs.positions import keep_usable, read_positions
from tpdate_dist.inputs.recipe import Recipe, choose_recipe
from tpdate_dist.inputs.scale import Scale
from tpdate_dist.inputs.source_slice import JoinedSlice, SourceSlice
from tpdate_dist.inputs.timeline import cut, hold_out
from tpdate_dist.inputs.times import Clock
from tpdate_dist.inputs.units import in_one_unit
from tpdate_dist.inputs.values import Each, in_turn, read_values
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.readers.detect import open_sources


@dataclass(frozen=True)
class Inputs:
    """The slices in time order, and how to prepare them, which the fitted ones alone decide.

    Among slices of one time, the fitted ones come first. `fingerprint` digests their content.
    """

    slices: list[SourceSlice]
    clock: Clock
    genes: pd.Index  # those that the fitted slices share, even if they are constant
    recipe: Recipe
    scale: Scale
    label_keys: Sequence[str]
    fingerprint: str

    @property
    def joined(self) -> list[JoinedSlice]:
        """The slices as they are stored, with the samples of one time as one slice."""
        groups = [list(parts) for _, parts in groupby(self.slices, lambda s: (s.time, s.held_out))]
        return [JoinedSlice(own[0].time, own[0].label, own[0].held_out, own) for own in groups]

    @property
    def n_features(self) -> int:
        return self.recipe.n_features

    @property
    def n_spatial(self) -> int:
        return len(self.scale.shift)

    def describe(self) -> dict[str, Any]:
        """What would be read, as JSON."""
        return {
            "slices": [
                {
                    "time": s.time,
                    "label": s.label,
                    "cells": s.cells,
                    "genes": len(s.values.genes),
                    "held_out": s.held_out,
                    "input": s.source.name,
                    "format": s.source.format,
                }
                for s in self.slices
            ],
            "values": self.slices[0].values.slot,
            "expression": self.recipe.kind,
            "genes": len(self.recipe.genes),
            "n_features": self.n_features,
            "n_spatial": self.n_spatial,
            "modalities": {key: v.shape[1] for key, v in self.slices[0].modalities.items()},
            "labels": list(dict.fromkeys(self.label_keys)),
        }


def open_inputs(data: Any, settings: Settings, each: Each = in_turn) -> Inputs:
    """Read and check `data`: an AnnData, a path or a URL, or a list of those.

    `each` runs the scans of the slices' values, which take most of the time.
    """
    sources = open_sources(data, settings)
    slices, clock = cut(sources, settings)
    slices = hold_out(slices, clock, settings)
    slices = in_one_unit(read_positions(slices, settings), settings)
    _check_labels(slices, settings)
    slices, genes = read_values(slices, settings, each)
    slices = [keep_usable(s, settings) for s in slices]
    recipe = choose_recipe(slices, genes, settings)
    scale = _fit_scale([s for s in slices if not s.held_out], settings)
    fingerprint = _fingerprint(slices, genes, settings)
    return Inputs(slices, clock, genes, recipe, scale, settings.label_key, fingerprint)


def _check_labels(slices: Sequence[SourceSlice], settings: Settings) -> None:
    sources = dict.fromkeys(s.source for s in slices)
    for key in settings.label_key:
        lacking = [source for source in sources if key not in source.obs]
        if len(lacking) == len(sources):
            raise lacking[0].lacks(key, f"Name one of them with {Option('label_key')}.")
        for source in lacking:
            warn(f"{source.name} has no obs[{key!r}], so its cells have no such label.")


def _fit_scale(fitted: Sequence[SourceSlice], settings: Settings) -> Scale:
    if all(np.all(s.positions == s.positions[0]) for s in fitted):
        raise InputError(
            f"{fitted[0].source.name}: all {fitted[0].cells:,} cells of a slice lie at one "
            f"position, in every fitted slice. Name the coordinates with {Option('spatial_key')}."
        )
    return Scale.fit([s.positions for s in fitted], unit=settings.scale == "unit")


def _fingerprint(slices: Sequence[SourceSlice], genes: pd.Index, settings: Settings) -> str:
    """Released run folders resume by this digest, so what it covers must not change."""
    digest = hashlib.sha256(json.dumps(list(genes)).encode())
    for s in slices:
        labels = {key: s.labels(key) for key in settings.label_key}
        categories = {key: list(column.categories) for key, column in labels.items()}
        texts = [s.time, s.label, s.held_out, s.names, s.pair_ids, categories]
        texts += [s.samples(settings.sample_key).tolist()] if settings.sample_key else []
        digest.update(s.scan.digest + json.dumps(texts).encode())
        codes = [column.codes for column in labels.values()]
        for array in (s.positions, s.values.columns(genes) < 0, *s.modalities.values(), *codes):
            digest.update(array.tobytes())
    return digest.hexdigest()
