"""A folder of SAW, the workflow of Stereo-seq: choosing among its GEF and GEM files."""

import posixpath

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing, note
from tpdate_dist.readers.platforms import gef, gem
from tpdate_dist.readers.platforms.folder import Folder
from tpdate_dist.readers.source import Source

# Of SAW 8, and of the versions before it.
_STEPS = ("feature_expression", "04.tissuecut", "041.cellcut", "02.count")
COUNTS = (*_STEPS, ".gef", ".gem")
COMPANIONS = ()
# In order of preference. The adjusted cells reach beyond their nuclei.
_CELLS = ("adjusted.cellbin.gef", "cellbin.gef", "adjusted.cellbin.gem", "cellbin.gem")
_TISSUE = ("tissue.gef", "tissuecut.gef", "tissue.gem")


def read(folder: Folder, settings: Settings) -> Source:
    places = [folder, *(folder.inside(step) for step in _STEPS if step in folder.entries)]
    order = (*_CELLS, *_TISSUE) if settings.bin_size == "cells" else (*_TISSUE, *_CELLS)
    for ending in (*order, "raw.gef", ".gef", ".gem"):
        files = [file for place in places for file in place.matches(ending)]
        # A chip with antibodies has each file a second time, for the proteins.
        files = [file for file in files if ".protein." not in posixpath.basename(file)]
        if files:
            break
    else:
        raise places[-1].lacks("tissue.gef", "Copy it there, or a cellbin.gef or a GEM file.")
    if files[1:]:
        raise InputError(
            f"{folder.name} holds {listing(map(posixpath.basename, files))}. "
            "Name each slice's file as an input."
        )
    if ending == "raw.gef":
        warn(
            f"{folder.name} has no tissue.gef, so {files[0]} is read, which also has the chip "
            "around the tissue. Copy the tissue.gef there."
        )
    else:
        note(
            f"{folder.name}: reading {files[0]}. {Option('bin_size')} takes a number of DNBs, or "
            "cells."
        )
    if files[0].endswith(".gef.gz"):
        raise InputError(f"{files[0]} cannot be read in parts while it is gzipped. Unzip it.")
    return (gef if files[0].endswith(".gef") else gem).read(files[0], settings)
