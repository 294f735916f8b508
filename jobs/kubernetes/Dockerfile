# The image of rayjob.yaml, with torch's CPU build. It has not been built. From the project's folder:
#   docker build -f jobs/kubernetes/Dockerfile -t REGISTRY/tpdate:0.3.0 .
# For the GPU pods, build a second one, with the CUDA release that the nodes' driver has:
#   docker build -f jobs/kubernetes/Dockerfile -t REGISTRY/tpdate:0.3.0-cuda --build-arg TORCH_BACKEND=cu130 .
FROM python:3.11-slim

# KubeRay's probes call wget.
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

ARG TORCH_BACKEND=cpu
WORKDIR /opt/tpdate
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY tpdate_dist tpdate_dist
RUN pip install --no-cache-dir -c constraints.txt uv \
    && uv pip install --system --no-cache --compile-bytecode --torch-backend "$TORCH_BACKEND" \
        -c constraints.txt '.[s3]' \
    && useradd --create-home --uid 1000 tpdate

USER 1000
WORKDIR /home/tpdate
CMD ["tpdate", "--help"]
