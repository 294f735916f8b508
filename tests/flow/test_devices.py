"""Training on torch's fake CUDA tensors, which have a device and a shape but no values.

They refuse to meet a CPU tensor, as real ones do. No GPU is used, so nothing here shows that the
numbers come out right on one.
"""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode

from tpdate_dist.flow.field import Field, PairField
from tpdate_dist.flow.integrate import integrate
from tpdate_dist.flow.mean_field import MeanField
from tpdate_dist.flow.network import Network

GPU = "cuda:1"  # Not the first, as a Ray worker's need not be.
CLOUD = np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)


class FakeGpu(TorchFunctionMode):
    """Tensors stay real until they are moved to the GPU, and come back from it filled with 0.01."""

    def __init__(self):
        super().__init__()
        self.fakes = FakeTensorMode(allow_non_fake_inputs=True)
        self.parameters, self.adam_devices = {}, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, first = kwargs or {}, args[0] if args else None
        self.parameters |= {id(a): a for a in args if isinstance(a, torch.nn.Parameter)}
        if function is torch.Tensor.to:
            device = torch._C._nn._parse_to(*args[1:], **kwargs)[0]
            if device and device.type == "cuda":
                with self.fakes:
                    return torch.empty(first.shape, dtype=first.dtype, device=device)
        if isinstance(first, FakeTensor) and function in (torch.Tensor.cpu, torch.Tensor.__bool__):
            return function(torch.full(first.shape, 0.01, dtype=first.dtype))
        if function is torch.Tensor.backward:
            for parameter in self.parameters.values():
                parameter.grad = torch.empty_like(parameter)
            return None
        if function is torch.Tensor.copy_:
            function = torch.ops.aten.copy_.default  # The method first asks for a CUDA driver.
        if function is torch._fused_adam_:
            # The real kernel wants even its step counts on the GPU, which fakes do not check.
            self.adam_devices |= {str(tensor.device) for tensors in args for tensor in tensors}
        # A CPU build of torch aborts if it has to record a CUDA tensor for autograd.
        with torch.no_grad():
            return function(*args, **kwargs)


@pytest.fixture
def on_gpu(fit, paired):
    def train(kind, **hooks):
        base = (lambda states, times: 0 * states) if kind == "interaction" else None
        intervals = paired([0.0, 1.0], [CLOUD, CLOUD + 1])
        with FakeGpu() as gpu:
            trained = fit(intervals, hooks={"device": GPU} | hooks, steps=2, kind=kind, base=base)
        assert gpu.adam_devices == {GPU}
        assert all(type(array) is np.ndarray for array in trained.weights.values())
        assert trained.losses == pytest.approx([0.01, 0.01])
        return trained.weights

    return train


def test_the_fake_gpu_refuses_what_a_real_one_would():
    with FakeGpu():
        network = Network.random([3, 4, 3], np.random.default_rng(0)).to(GPU)
        with pytest.raises(RuntimeError, match="two devices"):
            network(torch.from_numpy(CLOUD))
        with pytest.raises(RuntimeError, match="numpy"):
            network(torch.from_numpy(CLOUD).to(GPU)).numpy()


def test_a_gpus_checkpoint_resumes_on_a_gpu_or_a_cpu(on_gpu, fit, paired):
    saved = []
    on_gpu("particle", checkpoint=saved.append)
    halfway = saved[0]
    assert len(halfway["losses"]) == 1
    on_gpu("particle", resume=halfway)
    on_cpu = fit(paired([0.0, 1.0], [CLOUD, CLOUD + 1]), hooks={"resume": halfway}, steps=2)
    assert on_cpu.losses[0] == halfway["losses"][0] != on_cpu.losses[1]


def test_fields_from_a_gpu_are_integrated_on_the_cpu(on_gpu):
    field = Field(particle := on_gpu("particle"))
    pairs = PairField(on_gpu("pair"))
    population = MeanField.from_weights(on_gpu("interaction"), particle)
    with FakeGpu():
        ends = [
            integrate(field.velocity, CLOUD, 0, 1, knots=field.knots, steps=2),
            *np.hsplit(integrate(pairs.velocity, np.tile(CLOUD, 2), 0, 1, knots=[], steps=2), 2),
        ]
        together = population.simulate(CLOUD, 0, 1, steps=2)
    # The cloud's mean motion is in the normaliser, whatever the network has learned.
    for end in ends:
        assert end == pytest.approx(CLOUD + 1, abs=0.05)
    # The interaction was trained on a base at rest, so here the motion counts twice.
    assert together == pytest.approx(CLOUD + 2, abs=0.05)
