import pytest

import tpdate_dist as tpd
from tests.anatomy.ellipsoid import sections


@pytest.fixture(scope="session")
def solid(quick_fit):
    options = {"time_key": "depth", "label_key": "region", "n_pcs": 3, "steps": 150}
    with pytest.warns(tpd.TpdateWarning, match="times as wide as its neighbour"):
        return quick_fit(sections(), axis="depth", align="none", **options)


@pytest.fixture(scope="session")
def small(quick_fit, tissue):
    """Three sections of 150 cells, for what does not depend on the tissue."""
    return quick_fit(tissue, features="X", label_key="cell_type", axis="depth", align="none")
