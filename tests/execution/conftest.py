import numpy as np
import pytest

from tpdate_dist.store import storage


@pytest.fixture
def train_job(tmp_path):
    """The job for a cloud that moves by 1 along each axis."""
    from tpdate_dist.execution.training.launch import TrainJob
    from tpdate_dist.flow.training import TrainOptions
    from tpdate_dist.lagrangians import Kinetic
    from tpdate_dist.store.plans import seal, write_part

    source, target, plan, scratch = (str(tmp_path / n) for n in ("a", "b", "plan", "scratch"))
    cloud, cells = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32), np.arange(60)
    storage.write_array(source, cloud)
    storage.write_array(target, cloud + 1)
    write_part(plan, 0, {"rows": cells, "cols": cells, "mass": np.full(60, 1 / 60)})
    seal(plan, (60, 60), parts=1)
    options = TrainOptions(steps=400, batch_size=32, width=16, depth=2)
    return TrainJob([0.0, 1.0], [source, target], [plan], Kinetic(1.0), options, "cpu", scratch)
