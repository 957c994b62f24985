# snakemake figures --workflow-profile profiles/slurm
executor: slurm
jobs: 100
rerun-triggers: [mtime]
nolock: true
rerun-incomplete: true
show-failed-logs: true
scheduler: greedy
latency-wait: 60
# squeue works without an accounting database.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5

# Memory in MB and time in minutes. An MDI curve measured 6 s and 85 MB, and the slowest part of
# the scan 37 s, beside two Snakemake processes of 190 MB each. scripts/try_slurm.sh tests the profile.
default-resources:
  mem_mb: 1000
  runtime: 5
set-resources:
  compute_scan_part:
    runtime: 10
