"""All that the package knows of old folders. Nothing else asks which format a folder has.

The store passes what it reads through these functions, which bring it to today's form in memory. So
a folder is never rewritten by being opened, and may be read-only.

Format 1 (release 0.1.0) has no `measured` stage, and left out the chunks of an array that were all
zeros. Neither it nor release 0.2.0, of format 2, gave its files checksums or listed them.
"""

import os
import posixpath
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from tpdate_dist.store import checksums

VERSION = 2
# Gives the JSON at a URL. The store passes it in, since it is the store that imports this module.
Reader = Callable[[str], Any]

# The arrays that never have a chunk of only zeros.
_NEVER_ZERO = re.compile(
    r"\d+|states|rows|cols|mass|growth|mean|components|losses|network\..*|.*\.(knots|spread)"
)


@dataclass(frozen=True)
class Recipe:
    """How a folder's fits are made. A folder resumes as it began, so that all its fits are alike.

    one_network: one network learns all intervals, at the paper's rate and for the paper's steps.
    measured: the measured values are kept, so that there are scores on genes.
    from_signal: the default η comes from the features' signal, and not from their whole variance.
    """

    one_network: bool = False
    measured: bool = True
    from_signal: bool = True


TODAY = Recipe()


def manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """The entries of run.json, sweep.json or compare.json, with `version` and `begun_in`.

    A run of format 1 that is fitted again becomes format 2, and `begun_in` remembers its origin.
    """
    entries = {"version": 1} | stored  # The first comparisons had no version.
    return {"begun_in": entries["version"]} | entries


def recipe(entries: Mapping[str, Any]) -> Recipe:
    """That of the folder with this manifest. A run holds one fit only, so it changes the most."""
    if entries["begun_in"] > 1:
        return TODAY
    is_run = entries["format"] == "tpdate-dist run"
    return Recipe(one_network=True, measured=is_run, from_signal=is_run)


def has_measured(entries: Mapping[str, Any]) -> bool:
    """Whether the run with this manifest must have a `measured` stage."""
    return bool(entries["version"] > 1)


def run_version(stages: Collection[str]) -> int:
    """The format of a run with these stages. Saving or scoring a run of format 1 leaves it one."""
    return VERSION if "measured" in stages else 1


def is_unsealed(record: Mapping[str, Any]) -> bool:
    """Whether this stage.json was written without a checksum, as opposed to having lost it."""
    return set(record) == {"seconds", "summary"}


def summary(stage: str, stored: dict[str, Any]) -> dict[str, Any]:
    """A stage's summary with every entry of today. None stands for what was not measured."""
    if stage == "prepare":
        return {"bends": False} | stored
    if stage == "align":
        link = {"quality": None, "ceiling": None, "size": 1.0}
        return {"links": [link] * (len(stored.get("transforms", ())) - 1)} | stored
    return {"folds": None} | stored if stage == "train" else stored


def listing(
    stage: str, summary: dict[str, Any], found: Mapping[str, list[Any]], read: Reader
) -> dict[str, list[Any]]:
    """For a stage that lists no files: those `found` in it, and those that it must have.

    None of them has a stamp, so that every one is read when the stage is checked.
    """
    required = _required(stage, summary, found, lambda name: read(f"{stage}/{name}"))
    return {name: [] for name in required} | {name: [own[0], None] for name, own in found.items()}


def _required(
    stage: str, summary: dict[str, Any], found: Collection[str], index: Reader
) -> Iterator[str]:
    kind = posixpath.basename(stage).partition("-")[0]
    if kind == "prepare":
        slices = index("slices/slices.json")
        yield from ["slices/pca/zarr.json"] * (slices["expression"] != "features")
        for n in range(len(slices["slices"])):
            names = ["states/zarr.json", "names.json", "pairs.json"]
            names += ["labels/zarr.json"] * bool(index(f"slices/{n}/labels.json"))
            if any(own.startswith(f"slices/{n}/samples") for own in found):
                names += ["samples/zarr.json", "samples.json"]
            yield from (f"slices/{n}/{name}" for name in names)
    elif kind == "measured":
        measured = index("measured.json")
        yield from ["var.arrow", "rates/zarr.json"] * (measured["genes"] is not None)
        for n, piece in enumerate(measured["slices"]):
            yield f"{n}/obs.arrow"
            yield from (f"{n}/{k}/zarr.json" for k in range(len(piece["starts"])))
    elif kind == "align":
        yield "transforms.json"
        yield from (f"states/{k}/zarr.json" for k in range(len(summary["transforms"])))
        links = enumerate(summary.get("links", ()))
        yield from (f"shared/{k}/zarr.json" for k, link in links if "shared" in link)
    elif kind == "couple":
        for k in range(len(summary["solves"])):
            parts = range(index(f"{k}/plan/plan.json")["parts"])
            yield from (f"{k}/plan/part-{rank}.zarr/zarr.json" for rank in parts)
    elif kind == "reference":
        yield from (f"{k}/zarr.json" for k in range(len(summary["slices"])))
    elif kind != "evaluate":
        yield from ("weights/zarr.json", "losses/zarr.json")


def may_be_zeros(url: str, read: Reader) -> bool:
    """Whether a chunk that the array at `url` lacks may have been left out for being all zeros."""
    name, found = posixpath.basename(url), checksums.in_stage(url)
    if not found or _NEVER_ZERO.fullmatch(name):
        return False
    if name == "labels":
        return all(len(names) <= 1 for names in read(f"{url}.json").values())
    if re.search(r"train-\w+/weights/kind$", url):
        return True
    folder = found[0]
    for _ in range(3):  # A sweep keeps its stages up to three folders down.
        folder = os.path.dirname(folder)
        for file in ("run.json", "sweep.json", "compare.json"):
            if entries := read(f"{folder}/{file}"):
                # Only the paper's preset has centres of 0. The other folders may mix presets.
                paper = file != "run.json" or entries.get("settings", {}).get("preset") == "paper"
                possible = paper or not name.endswith(".centre")
                return bool(possible and manifest(entries)["begun_in"] == 1)
    return False
