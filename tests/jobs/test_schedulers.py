"""The files for Kubernetes, as far as they can be checked without it."""

import re
import shlex
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from tpdate_dist.cli import build_parser

ROOT = Path(__file__).parents[2]
JOB = yaml.safe_load((ROOT / "jobs/kubernetes/rayjob.yaml").read_text())
CLUSTER = JOB["spec"]["rayClusterSpec"]


def test_the_pods_fit_the_schema_of_kubernetes():
    schemas = pytest.importorskip("kubernetes_validate")
    for group in (CLUSTER["headGroupSpec"], *CLUSTER["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "PodTemplate", "template": group["template"]}
        assert schemas.validate(pod, "1.34", strict=True) == "1.34"


def test_rays_autoscaler_reads_the_cluster_and_can_supply_the_entrypoints_workers():
    from ray.autoscaler._private.kuberay import autoscaling_config

    cluster = {"metadata": JOB["metadata"] | {"namespace": "default"}, "spec": CLUSTER}
    config = autoscaling_config._derive_autoscaling_config_from_ray_cr(cluster)
    kinds = config["available_node_types"]
    command, *words = shlex.split(JOB["spec"]["entrypoint"])
    assert command == "tpdate"
    workers = int(build_parser().parse_args(words).workers)
    assert workers <= kinds["cpu"]["max_workers"] * kinds["cpu"]["resources"]["CPU"]
    assert kinds["gpu"]["resources"]["GPU"] == 1
    assert CLUSTER["rayVersion"].split(".")[:2] == version("ray").split(".")[:2]


def test_the_image_copies_just_what_is_there_and_is_sent_to_the_builder():
    lines = re.findall(r"^COPY (.*) \S+$", (ROOT / "jobs/kubernetes/Dockerfile").read_text(), re.M)
    copied = " ".join(lines).split()
    ignored = (ROOT / "jobs/kubernetes/Dockerfile.dockerignore").read_text()
    assert copied == re.findall(r"^!(.*)", ignored, re.M)
    assert all((ROOT / name).exists() for name in copied)


def test_only_pods_with_a_gpu_get_the_cuda_build_of_torch():
    dockerfile = (ROOT / "jobs/kubernetes/Dockerfile").read_text()
    assert "\nARG TORCH_BACKEND=cpu\n" in dockerfile
    builds = dict(re.findall(r"docker build .* -t REGISTRY/(\S+) (.*)", dockerfile))
    for group in (CLUSTER["headGroupSpec"], *CLUSTER["workerGroupSpecs"]):
        (container,) = group["template"]["spec"]["containers"]
        cuda = "TORCH_BACKEND=cu" in builds[container["image"].partition("/")[2]]
        assert cuda == ("nvidia.com/gpu" in container["resources"]["limits"])
