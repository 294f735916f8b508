import numpy as np
import pandas as pd
import pytest

from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.settings import Settings

CONTROLS = ["Blank-1", "Blank.12", "NegPrb3", "Negative10", "SystemControl7", "BLANK_0006"]
MORE_CONTROLS = ["NegControlProbe_00042", "UnassignedCodeword-0003", "antisense_PROKR2"]
ALIKE = ["Negr1", "BLNK", "blanks"]


def names(data, **options):
    return [name for s in open_inputs(data, Settings(**options)).slices for name in s.names]


def test_controls_are_known_by_name_or_by_type(clean, notes):
    clean.var_names = CONTROLS + MORE_CONTROLS + ALIKE
    assert list(open_inputs(clean, Settings()).genes) == ALIKE
    assert "leaving out 9 control probes" in notes.text
    assert len(open_inputs(clean, Settings(features="X")).genes) == 12
    clean.var["feature_types"] = ["Genomic Control"] * 10 + ["Gene Expression"] * 2
    assert list(open_inputs(clean, Settings()).genes) == ALIKE[1:]
    assert clean.n_vars == 12


@pytest.mark.parametrize("form", [int, bool, float, str, "category"])
def test_spots_beside_the_tissue_need_no_time_or_place(clean, notes, form):
    inside = np.arange(120) % 4 > 0
    clean.obs["in_tissue"] = pd.Series(inside.astype(int), clean.obs_names).astype(form)
    clean.obs.loc["cell0", "time"] = clean.obsm["spatial"][4] = np.nan
    assert names(clean) == list(clean.obs_names[inside])
    assert "30 rows outside the tissue" in notes.text


def test_an_input_with_no_spot_in_the_tissue_is_read_with_a_warning(parts):
    parts[1].obs["in_tissue"] = 0
    with pytest.warns(TpdateWarning, match="AnnData 2 has only rows outside the tissue"):
        assert len(names(parts)) == 120


def test_cell_zero_of_each_field_of_view_is_no_cell(clean):
    clean.obs["fov"], clean.obs["cell_ID"] = np.divmod(np.arange(120), 20)
    assert names(clean) == list(clean.obs_names[clean.obs["cell_ID"] > 0])
    clean.obs["cell_ID"] = np.arange(120)
    assert len(names(clean)) == 120
