"""A whole job on two hosts, which share only a cable and a folder."""

import json

import anndata
import numpy as np
import pytest

import tpdate_dist as tpd
from tests.execution.runtime.hosts import ADDRESSES, NoNamespacesError, ray_on_hosts
from tests.same import assert_same

pytestmark = pytest.mark.slow

OPTIONS = {"features": "X", "hold_out": 0.5, "align": "none", "steps": 100, "tracking_uri": "none"}
DRIVER = f"""
import json, ray
import tpdate_dist as tpd
from tests.execution.running import widen_everything
widen_everything()
model = tpd.fit("slices.h5ad", out="run", workers=2, **{OPTIONS})
model.volume(0.1, "volume.zarr", counts=True)
ray.init()
nodes = {{node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}}
actors = ray._private.state.actors().values()
print(json.dumps([(a["ActorClassName"], nodes.get(a["Address"]["NodeID"])) for a in actors]))
"""


def test_a_job_across_two_hosts_agrees_with_one_in_process(tmp_path):
    data = tpd.simulate("tissue", cells=1100)
    data.write_h5ad(tmp_path / "slices.h5ad")
    try:
        with ray_on_hosts() as python:
            said = python("-c", DRIVER, folder=tmp_path)
    except NoNamespacesError as error:
        pytest.skip(str(error))
    actors = json.loads(said.splitlines()[-1])
    for kind in ("ShardActor", "RayTrainWorker"):
        assert sorted(at for name, at in actors if name == kind) == ADDRESSES

    two, one = tpd.load(tmp_path / "run"), tpd.fit(data, engine="local", **OPTIONS)
    assert two.coupling(0, 1).minimum(one.coupling(0, 1)).sum() > 0.8
    start, *ends = (
        model.predict(time, source="earlier").obsm["spatial"]
        for model, time in ((one, 0), (one, 0.5), (two, 0.5))
    )
    assert np.linalg.norm(ends[1] - ends[0]) < 0.5 * np.linalg.norm(ends[0] - start)
    here = two.volume(0.1, tmp_path / "here.zarr", counts=True, engine="local")
    assert_same(anndata.read_zarr(tmp_path / "volume.zarr"), anndata.read_zarr(here))
