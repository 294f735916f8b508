import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians import Fusion, GromovWasserstein, Kinetic, RadialPotential
from tpdate_dist.lagrangians.choice import choose
from tpdate_dist.lagrangians.resolve import resolve
from tpdate_dist.lagrangians.weights import default_weights, spread

MODALITIES = {"features": slice(0, 4), "spatial": slice(4, 6), "protein": slice(6, 9)}
WEIGHTS = {"features": (1, 0.5), "spatial": (3, 7), "protein": (2, 0)}


@pytest.mark.parametrize("method", ["ot-cfm", "gw-cfm", "fgw-cfm"])
def test_the_baselines_have_the_objectives_of_pot(method):
    import ot

    source, target = np.random.default_rng(0).normal(size=(2, 8, 9))
    scale = np.sqrt(np.repeat([1, 3, 2], [4, 2, 3]))
    cost = ot.dist(source * scale, target * scale)
    apart = [np.sqrt(3 * ot.dist(cells[:, 4:6])) for cells in (source, target)]
    if method == "ot-cfm":
        plan, log = ot.emd([], [], cost, log=True)
        expected = log["cost"]
    elif method == "gw-cfm":
        plan, log = ot.gromov.gromov_wasserstein(*apart, log=True)
        expected = log["gw_dist"]
    else:
        plan, log = ot.gromov.fused_gromov_wasserstein(cost, *apart, alpha=0.3, log=True)
        expected = log["fgw_dist"]

    choice = choose(method, WEIGHTS, MODALITIES)
    i, j, k, m = np.indices((8,) * 4).reshape(4, -1)
    action = choice.coupling.action(source[i], target[j], source[k], target[m])
    assert action @ (plan[i, j] * plan[k, m]) == pytest.approx(expected, rel=1e-6)
    assert choice.path == Kinetic()


def test_the_path_ablation_keeps_the_coupling():
    full, ablated = (choose(method, WEIGHTS, MODALITIES) for method in ("tpdate", "qot-straight"))
    assert [part for _, part in full.path.parts] == [Fusion(1, 0.5), Fusion(3, 7), Kinetic(2)]
    assert full.coupling == full.path == ablated.coupling
    assert ablated.path == Kinetic()


def test_a_custom_lagrangian_replaces_the_spatial_one():
    parts = choose("tpdate", WEIGHTS, MODALITIES, "gw").coupling.parts
    assert parts[1] == (slice(4, 6), GromovWasserstein())
    with pytest.raises(InputError, match="Drop --lagrangian"):
        choose("ot-cfm", WEIGHTS, MODALITIES, "gw")


def test_default_weights_balance_the_variance_within_slices():
    cells = np.random.default_rng(0).normal(size=(100, 9))
    cells = cells / cells.std(axis=0) * np.repeat([5, 0.1, 1], [4, 2, 3])
    weights = default_weights(
        [spread(c, MODALITIES, False) for c in (cells, cells + 40)], MODALITIES
    )
    assert_allclose(list(weights.values()), [(1, 0), (5000, 5000), (100 / 3, 0)], rtol=1e-5)


@pytest.mark.parametrize("constant", MODALITIES)
def test_a_constant_modality_still_gets_a_usable_weight(constant):
    cells = np.random.default_rng(0).normal(size=(100, 9))
    cells[:, MODALITIES[constant]] = 1
    assert all(
        0 < eta < 10
        for eta, _ in default_weights([spread(cells, MODALITIES, False)], MODALITIES).values()
    )


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (Fusion(2, 3), Fusion(2, 3)),
        ("tpdate_dist.lagrangians:Kinetic", Kinetic()),
        ({"name": "fusion", "eta": 2, "lam": 3}, Fusion(2, 3)),
        ({"name": "tpdate_dist.lagrangians:Fusion", "lam": 3}, Fusion(1, 3)),
        ({"name": "radial", "potential": "numpy:square"}, RadialPotential(np.square)),
    ],
)
def test_each_way_of_naming_a_lagrangian(spec, expected):
    assert resolve(spec) == expected


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("fusoin", "Use kinetic, fusion"),
        ("no_such_module:Thing", "PYTHONPATH"),
        ("math:pi", "action and travel"),
        ({"eta": 1}, "no name"),
        ({"name": "fusion", "lambda": 1}, "wrong arguments"),
        ("radial", "potential"),
        ({"name": "phi", "phi": "math:pi"}, "not a function"),
        ({"name": "phi", "phi": "numpy:abs", "modes": 0}, "modes is 0"),
        ({"name": Kinetic(), "eta": 1}, "Drop the arguments"),
    ],
)
def test_a_bad_name_or_argument_is_explained(spec, message):
    with pytest.raises(InputError, match=message):
        resolve(spec)
