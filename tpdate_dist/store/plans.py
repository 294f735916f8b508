"""A plan on disk: one zarr group of entries for each shard that solved it."""

import re
import uuid

from scipy.sparse import csr_array

from tpdate_dist.coupling.parallel import Arrays
from tpdate_dist.coupling.result import assemble
from tpdate_dist.interface.errors import InputError
from tpdate_dist.store import storage

_INDEX = "plan.json"


def unused_prefix(url: str) -> str:
    """A prefix for the names of a new plan's parts. It is empty unless a solve has left old ones.

    Their names are not used again, since a network disk may still show another node the old file.
    """
    return f"{uuid.uuid4().hex[:8]}-" if storage.names(url) else ""


def write_part(url: str, rank: int, entries: Arrays, prefix: str = "") -> None:
    storage.write_arrays(storage.join(url, _part(prefix, rank)), entries)


def seal(url: str, shape: tuple[int, int], parts: int, prefix: str = "") -> None:
    """Declare the plan whole, once all its parts are written. What else is there is deleted."""
    index = {"shape": list(shape), "parts": parts} | ({"prefix": prefix} if prefix else {})
    storage.write_json(storage.join(url, _INDEX), index)
    own = {_part(prefix, rank) for rank in range(parts)}
    for name in storage.names(url):
        if name.endswith(".zarr") and name not in own:
            storage.remove(storage.join(url, name))


def read_plan(url: str) -> csr_array:
    """The plan, with rows and columns in the slices' cell order."""
    index = storage.read_json(storage.join(url, _INDEX))
    if not re.fullmatch("([0-9a-f]+-)?", prefix := index.get("prefix", "")):
        raise InputError(f"{url} names parts outside itself, so it is damaged. Fit again.")
    urls = [storage.join(url, _part(prefix, rank)) for rank in range(index["parts"])]
    return assemble([storage.read_arrays(part) for part in urls], tuple(index["shape"]))


def _part(prefix: str, rank: int) -> str:
    return f"{prefix}part-{rank}.zarr"
