# An autoscaling Ray cluster on AWS. It is validated offline and has not been launched on a cloud.
# Deploy jobs/aws/roles.yaml, then run `ray up cluster.yaml` from the project's folder.
# docs/guides/starting-a-cluster.md has the remaining steps.
cluster_name: tpdate
auth_mode: token
max_workers: 10
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: tpdate
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    # The job's driver runs here, so half of the 8 cores are kept from the workers.
    resources: {CPU: 4}
    node_config:
      InstanceType: m6i.2xlarge
      # Ray's default is Ubuntu 18.04 with CUDA 11.2, whose driver is too old for current torch.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
      # Ray's default role may not pass a role to the workers, so it could not launch these.
      IamInstanceProfile: {Name: tpdate-head}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200}
  cpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 16}
    node_config:
      InstanceType: m6i.4xlarge
      BlockDeviceMappings: *disk
      ImageId: *image
      # Every node reads and writes the run folder.
      IamInstanceProfile: &profile {Name: tpdate-worker}
  gpu:
    # Started for `device: cuda`, or once the CPU nodes run out. max_workers: 0 rules that out.
    min_workers: 0
    max_workers: 2
    resources: {CPU: 4, GPU: 1}
    docker:
      worker_image: rayproject/ray:2.61.0-py311-gpu
    # These take the place of setup_commands. The CUDA release must suit the machine image's driver.
    worker_setup_commands:
      - pip install -c ~/tpdate/constraints.txt uv
      - >-
        cd "$(mktemp -d)" && cp ~/tpdate/* . &&
        uv pip install --system --torch-backend cu130 -c constraints.txt '.[s3]'
    node_config:
      InstanceType: g5.xlarge
      BlockDeviceMappings: *disk
      ImageId: *image
      IamInstanceProfile: *profile

# Nodes need only the dependencies: `tpdate submit` brings the package with each job.
file_mounts:
  ~/tpdate/pyproject.toml: pyproject.toml
  ~/tpdate/constraints.txt: constraints.txt
  ~/tpdate/README.md: README.md

# These three replace Ray's defaults, which install a nightly build.
setup_commands:
  - pip install -c ~/tpdate/constraints.txt uv
  # pip would take torch's CUDA build, of several GB, on nodes without a GPU too.
  - >-
    cd "$(mktemp -d)" && cp ~/tpdate/* . &&
    uv pip install --system --torch-backend cpu -c constraints.txt '.[s3]'
head_setup_commands:
  - pip install -c ~/tpdate/constraints.txt boto3
worker_setup_commands: []

# The dashboard takes jobs, so it listens on loopback. `ray dashboard cluster.yaml` tunnels to it.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --metrics-export-port=8080
    --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --metrics-export-port=8080
    --disable-usage-stats
