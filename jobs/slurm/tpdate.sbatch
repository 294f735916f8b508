#!/bin/bash
#SBATCH --job-name=tpdate --nodes=4 --ntasks-per-node=1 --cpus-per-task=16 --mem=64G
#
# Starts Ray on the job's nodes, and runs tpdate there with this script's arguments.
# It needs the environment to be active, and a home folder that all nodes share.
#   sbatch jobs/slurm/tpdate.sbatch run /shared/job.yaml
#   sbatch --nodes=2 --mem=32G jobs/slurm/tpdate.sbatch evaluate /shared/run
set -euo pipefail

others=$((SLURM_JOB_NUM_NODES - 1))
elsewhere=()
if ((others)); then elsewhere=(--exclude="$SLURMD_NODENAME"); fi
# The head's address as another node sees it. Its own name may stand for a loopback address.
head=$(srun --nodes=1 --ntasks=1 ${elsewhere[@]+"${elsewhere[@]}"} printenv SLURM_LAUNCH_NODE_IPADDR)
# Other jobs may run a Ray of their own on these nodes.
port=$((20000 + SLURM_JOB_ID % 6000 * 2))
export RAY_ADDRESS=$head:$port RAY_TMPDIR=${RAY_TMPDIR:-/tmp}/tpdate-$SLURM_JOB_ID
# Ray would hold the nodes of a cancelled job for another 30 s.
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0
# dashboards/prometheus.yml looks here for the nodes.
targets=~/.ray/slurm/$SLURM_JOB_ID.json

# Left alone, Ray would count on the whole node's cores, GPUs and memory.
start_ray() {
    local megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_ON_NODE))}
    local bytes=$((megabytes << 20))
    if ((!bytes)); then
        bytes=$(python -c 'from tpdate_dist.numerics import machine; print(machine.total_memory())')
    fi
    # The workers get 80%, and the object store 10%, up to 8 GiB. Ray and the driver need the rest.
    local store=$((bytes / 10 < 8 << 30 ? bytes / 10 : 8 << 30))
    exec env -u RAY_ADDRESS ray start "$@" --block --disable-usage-stats \
        --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="${SLURM_GPUS_ON_NODE:-0}" \
        --memory=$((bytes * 8 / 10)) --object-store-memory="$store" \
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 >/dev/null
}

# Repeat a command until it succeeds, unless one of the `rays` ends first, or 10 minutes pass.
await() {
    while true; do
        "$@" &
        local attempt=$!
        while sleep 0.5; do
            for process in "${rays[@]}"; do
                if ! kill -0 "$process" 2>/dev/null || ((SECONDS > 600)); then
                    echo "Ray did not start on every node. Its logs are in $RAY_TMPDIR on each." >&2
                    exit 1
                fi
            done
            kill -0 "$attempt" 2>/dev/null || break
        done
        if wait "$attempt"; then return; fi
    done
}

head_listens() { (: <>"/dev/tcp/$head/$port") 2>/dev/null; }

# Succeeds once all nodes have joined. Without its dashboard, Ray does not list them for Prometheus.
list_nodes() {
    exec timeout -k 1 60 python - "$targets" 2>"$RAY_TMPDIR/waiting.log" <<'PYTHON'
import json, os, pathlib, sys, ray

ray.init()
nodes = [node for node in ray.nodes() if node["Alive"]]
if len(nodes) < int(os.environ["SLURM_JOB_NUM_NODES"]):
    sys.exit(1)
targets = [f"{node['NodeManagerAddress']}:{node['MetricsExportPort']}" for node in nodes]
pathlib.Path(sys.argv[1]).write_text(json.dumps([{"targets": targets}]))
cpus, gpus, memory = (
    sum(node["Resources"].get(name, 0) for node in nodes) for name in ("CPU", "GPU", "memory")
)
print(f"Ray has {len(nodes)} node(s), {cpus:g} CPU(s), {gpus:g} GPU(s) and {memory / 2**30:.1f} GiB.")
PYTHON
}

# Slurm finds a job's stray processes only where it tracks them by cgroup.
stop_ray() {
    rm -f "$targets"
    echo "Stopping Ray. Slurm may report that as a cancelled step."
    for process in $(jobs -pr); do kill "$process" 2>/dev/null || true; done
    wait
}

trap stop_ray EXIT
mkdir -p "$RAY_TMPDIR" "$(dirname "$targets")"
ray get-auth-token --generate >/dev/null
start_ray --head --node-ip-address="$head" --port="$port" \
    --ray-client-server-port=$((port + 1)) --include-dashboard=false &
rays=($!)
await head_listens
if ((others)); then
    # If one node's Ray ends later, the others go on.
    srun --nodes="$others" --ntasks="$others" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        "${elsewhere[@]}" --kill-on-bad-exit=0 --wait=0 --quiet \
        bash -ec "$(declare -f start_ray); start_ray --address=$RAY_ADDRESS" &
    rays+=($!)
fi
await list_nodes
tpdate "$@"
