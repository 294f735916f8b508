"""The Lagrangian in docs/method/lagrangians.md, from its text to the coupling and the sampler."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from tpdate_dist.flow.batches import Interval, PairSampler
from tpdate_dist.lagrangians import RadialPotential, Variation
from tpdate_dist.lagrangians.choice import choose
from tpdate_dist.lagrangians.protocol import Partners
from tpdate_dist.lagrangians.resolve import resolve
from tpdate_dist.lagrangians.terms import split

PAGE = (Path(__file__).parents[2] / "docs/method/lagrangians.md").read_text(encoding="utf-8")
BUILT_IN, OWN = (yaml.safe_load(text) for text in re.findall(r"```yaml\n(.*?)```", PAGE, re.S))


@pytest.fixture
def choice(tmp_path, monkeypatch):
    (tmp_path / "stiff.py").write_text(re.search(r"(# stiff.py.*?)```", PAGE, re.S)[1])
    monkeypatch.syspath_prepend(tmp_path)
    modalities = {"features": slice(0, 3), "spatial": slice(3, 5)}
    yield choose("tpdate", dict.fromkeys(modalities, (1, 0)), modalities, OWN["lagrangian"])
    del sys.modules["stiff"]


def test_the_built_in_example_resolves():
    assert resolve(BUILT_IN["lagrangian"]) == RadialPotential(np.square, eta=100, lam=10)


def test_its_action_and_path_are_those_of_the_stated_lagrangian(choice, ends):
    own, numeric = choice.path.parts[1][1], Variation(lambda q: q[:, 0], 100, 400)
    pairs, t = ends(20, 2), np.linspace(0, 1, 20)
    assert_allclose(own.action(*pairs), numeric.action(*pairs), rtol=1e-5)
    assert_allclose(own.travel(*pairs, t), numeric.travel(*pairs, t), atol=1e-2)


def test_the_coupling_and_the_sampler_can_use_it(choice, ends):
    x0, x1, y0, y1 = ends(6, 2)
    term, cells = split(choice.coupling, 5)[1], np.arange(6)
    found = term.interaction.mean(x0, x1, cells, cells, Partners(y0, y1, np.full(6, 1 / 6)))
    assert term.eta == 100
    assert_allclose(found, 400 * (((x1 - x0)[:, :1] - (y1 - y0)[:, 0]) ** 2).mean(axis=1))

    states = ends(6, 5)[0]
    sampler = PairSampler(Interval(0, 1, states, states + 2, csr_array(np.eye(6))), choice.path)
    assert_allclose(sampler.draw(10, np.random.default_rng(0))[1].dx, 2, rtol=1e-6)
