import pytest

import tpdate_dist as tpd


@pytest.fixture(scope="package")
def development():
    return tpd.simulate("development", cells=750)


@pytest.fixture(scope="package")
def developed(quick_fit, development):
    return quick_fit(development, label_key=["cell_type", "fate"], steps=100)
