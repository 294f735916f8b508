"""The all-reduces between processes, with a thread in the place of each process."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tpdate_dist.coupling.parallel import PeerLostError
from tpdate_dist.execution.coupling.gloo_group import GlooGroup
from tpdate_dist.execution.coupling.node_group import SCHEME, Listener, NodeGroup
from tpdate_dist.execution.runtime.rendezvous import host_store

SIZE = 3
linux = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs Linux's shared memory")


def each(work, *arguments):
    with ThreadPoolExecutor(SIZE) as pool:
        return list(pool.map(work, *arguments))


@pytest.fixture
def in_memory():
    listener = Listener.open(SIZE)

    def join(rank):
        return (
            NodeGroup.join(listener.address, rank, SIZE) if rank else NodeGroup.host(listener, SIZE)
        )

    groups = each(join, range(SIZE))
    assert not os.path.exists(os.path.dirname(listener.address.removeprefix(SCHEME)))
    yield groups
    for group in groups:
        group.close()


@pytest.fixture
def over_gloo():
    store, address = host_store(SIZE)
    return each(lambda rank: GlooGroup(rank, SIZE, address if rank else store), range(SIZE))


@pytest.mark.parametrize("kind", [pytest.param("in_memory", marks=linux), "over_gloo"])
def test_every_shard_gets_the_sum_and_the_maximum(kind, request):
    groups, rng = request.getfixturevalue(kind), np.random.default_rng(0)
    for shape, dtype in [((1,), float), ((0,), float), ((7, 2), np.int64), ((150_001, 3), "f4")]:
        parts = rng.integers(-99, 99, (SIZE, *shape)).astype(dtype)
        for how, expected in [("sum", parts.sum(axis=0)), ("max", parts.max(axis=0))]:
            for found in each(
                lambda g, x, h: g.all_reduce(x.copy(), h), groups, parts, [how] * SIZE
            ):
                np.testing.assert_array_equal(found, expected, strict=True)


@linux
@pytest.mark.parametrize("lost", [0, 2])
def test_all_others_hear_of_a_lost_shard(in_memory, lost):
    def all_reduce(group):
        with pytest.raises(PeerLostError):
            group.all_reduce(np.ones(3))

    in_memory[lost].close()
    each(all_reduce, [group for group in in_memory if group.rank != lost])


def test_a_temporary_folder_too_deep_for_a_socket_leaves_the_work_to_gloo(tmp_path, monkeypatch):
    deep = tmp_path / ("long" * 30)
    deep.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(deep))
    assert Listener.open(SIZE) is None
    assert not list(deep.iterdir())
