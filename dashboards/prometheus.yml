# Ray serves metrics only with its token, which is read from beside this file:
# ln -s ~/.ray/auth_token dashboards/auth_token
# prometheus --config.file=dashboards/prometheus.yml --web.listen-address=127.0.0.1:9090
global:
  # Ray shows a gauge only for a while after it was set, so a slower scrape misses short stages.
  scrape_interval: 2s

scrape_configs:
  - job_name: cluster
    authorization: {credentials_file: auth_token}
    file_sd_configs:
      # On a head node. Ray keeps the addresses of all nodes in this file.
      - files: [/tmp/ray/prom_metrics_service_discovery.json]
      # The running jobs of jobs/slurm/tpdate.sbatch, after: ln -s ~/.ray/slurm dashboards/slurm
      - files: [slurm/*.json]
        refresh_interval: 5s  # A network disk does not announce a new file.

  # An embedded run that was started with TPDATE_METRICS_PORT=9464.
  - job_name: embedded
    authorization: {credentials_file: auth_token}
    static_configs:
      - targets: ["127.0.0.1:9464"]
