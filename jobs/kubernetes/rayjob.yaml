# A job on a Ray cluster that KubeRay 1.6 or later starts, grows and deletes. It has not been launched.
# Set the images and the entrypoint; docs/guides/starting-a-cluster.md has the steps.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: tpdate
spec:
  # Or evaluate, predict, volume, report, or `tpdate run /jobs/job.yaml`. Each finds the cluster
  # in RAY_ADDRESS, which Ray sets, and may grow it to --workers CPUs.
  entrypoint: tpdate fit s3://bucket/slices.h5ad --out s3://bucket/run --workers 32
  # A second attempt gets a new cluster, and resumes from the run folder.
  backoffLimit: 1
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    autoscalerOptions: {version: v2, idleTimeoutSeconds: 600}
    headGroupSpec:
      # The job's driver runs here, and keeps the cores to itself.
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          containers:
            - name: head
              image: &image registry.example.org/tpdate:0.3.0
              envFrom: &credentials
                - secretRef: {name: tpdate-storage}
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts:
                - {name: jobs, mountPath: /jobs}
          volumes:
            - name: jobs
              configMap: {name: tpdate-jobs, optional: true}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                envFrom: *credentials
                resources:
                  limits: {cpu: "8", memory: 32Gi}
      # For --device cuda, raise maxReplicas, and build the CUDA image as the Dockerfile says.
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 0
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: registry.example.org/tpdate:0.3.0-cuda
                envFrom: *credentials
                resources:
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
