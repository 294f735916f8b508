"""Telling what kind of container each input is, and handing it to its reader."""

import os
from collections.abc import Iterable
from typing import Any

from anndata import AnnData

from tpdate_dist.data import read_anndata, storage
from tpdate_dist.data.source import Source
from tpdate_dist.data.stores import GROUP_MARKERS, reading
from tpdate_dist.errors import InputError
from tpdate_dist.settings import Settings


def open_sources(data: Any, settings: Settings) -> list[Source]:
    single = isinstance(data, AnnData | str | os.PathLike) or not isinstance(data, Iterable)
    items = [data] if single else list(data)
    return [
        read_anndata.from_memory(item, "the AnnData")
        if isinstance(item, AnnData)
        else read_anndata.from_store(storage.absolute(item), os.fspath(item), settings.table)
        for item in items
    ]
