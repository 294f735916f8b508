import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def config():
    """As `ray up` would see it, with Ray's defaults filled in."""
    from ray.autoscaler._private.util import prepare_config

    return prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))


def test_ray_accepts_it(config):
    from ray.autoscaler._private.util import validate_config

    validate_config(config)
    assert all((ROOT / source).is_file() for source in config["file_mounts"].values())


def test_it_needs_a_token_and_keeps_the_dashboard_on_loopback(config):
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    assert "0.0.0.0" not in str(config)


def test_every_node_gets_the_tested_versions(config):
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if "==" in line)
    gpu = config["available_node_types"]["gpu"]
    for image in (config["docker"]["image"], gpu["docker"]["worker_image"]):
        assert image.startswith(f"rayproject/ray:{pins['ray']}-")
    for node in (config, gpu):
        for command in node.get("head_setup_commands", []) + node["worker_setup_commands"]:
            assert "constraints.txt" in command
    assert gpu["min_workers"] == 0


def test_only_nodes_with_a_gpu_get_the_cuda_build_of_torch():
    from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig

    scaling = AutoscalingConfig(yaml.safe_load((ROOT / "cluster.yaml").read_text()), True)
    commands = {kind: scaling.get_worker_setup_commands(kind) for kind in ("cpu", "gpu")}
    commands["head"] = scaling.get_head_setup_commands()
    builds = {
        kind: re.findall(r"--torch-backend (\w+) .*'\.\[s3\]'", "\n".join(lines))
        for kind, lines in commands.items()
    }
    assert builds == {"head": ["cpu"], "cpu": ["cpu"], "gpu": ["cu130"]}


LAUNCH = """
import boto3, json, sys, yaml
from botocore.client import BaseClient
from pathlib import Path
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.autoscaler._private.util import prepare_config

root = Path(sys.argv[1])
config = prepare_config(yaml.safe_load((root / "cluster.yaml").read_text()))
aws = boto3.Session(region_name=config["provider"]["region"]).client
aws("cloudformation").create_stack(
    StackName="tpdate",
    TemplateBody=(root / "jobs/aws/roles.yaml").read_text(),
    Parameters=[{"ParameterKey": "Bucket", "ParameterValue": "bucket"}],
    Capabilities=["CAPABILITY_NAMED_IAM"],
)
config = AWSNodeProvider.bootstrap_config(config)

calls, call = [], BaseClient._make_api_call
def record(client, name, arguments):
    calls.append([f"{client.meta.service_model.service_name}:{name}", arguments])
    return call(client, name, arguments)
BaseClient._make_api_call = record

provider = AWSNodeProvider(config["provider"], config["cluster_name"])
for kind in ("cpu", "gpu"):
    provider.create_node(config["available_node_types"][kind]["node_config"], {}, 1)
nodes = provider.non_terminated_nodes({})
provider.set_node_tags(nodes[0], {"ray-node-status": "up-to-date"})
provider.terminate_nodes(nodes)
print(json.dumps([len(nodes), calls]))
"""


@pytest.mark.slow
def test_the_heads_role_allows_just_what_ray_asks_of_aws(config, s3, tmp_path):
    """Ray's own provider, against moto, which does not judge the policy's conditions."""
    command = [sys.executable, "-c", LAUNCH, ROOT]
    said = subprocess.check_output(command, env=s3 | {"HOME": str(tmp_path)}, text=True)
    launched, calls = json.loads(said.splitlines()[-1])
    assert launched == 2

    template = yaml.safe_load((ROOT / "jobs/aws/roles.yaml").read_text())
    made = {name: found["Properties"] for name, found in template["Resources"].items()}
    statements = made["Head"]["Policies"][0]["PolicyDocument"]["Statement"]
    allowed = {action: statement for statement in statements for action in statement["Action"]}
    # AWS asks for these two when a launch names a profile, and an image by its parameter.
    assert set(allowed) == {name for name, _ in calls} | {"iam:PassRole", "ssm:GetParameters"}
    profiles = {made[name]["InstanceProfileName"]: made[name] for name in made if "Profile" in name}
    head = config["available_node_types"]["head"]["node_config"]["IamInstanceProfile"]
    assert profiles[head["Name"]]["Roles"] == [{"Ref": "Head"}]
    passable = allowed["iam:PassRole"]["Resource"]["Fn::GetAtt"][0]
    tag = {"Key": "ray-cluster-name", "Value": template["Parameters"]["Cluster"]["Default"]}
    for launch in (arguments for name, arguments in calls if name == "ec2:RunInstances"):
        assert profiles[launch["IamInstanceProfile"]["Name"]]["Roles"] == [{"Ref": passable}]
        assert launch["ImageId"].startswith("resolve:ssm:/aws/service/deeplearning/")
        assert tag in launch["TagSpecifications"][0]["Tags"]
