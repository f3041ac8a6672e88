#!/usr/bin/env bash
#SBATCH --job-name=facetflow
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#
# From a folder that all nodes share:  sbatch deploy/slurm.sh elevation dem.tif dem.zarr
# If time runs out, submit it again and it resumes. The scheduler listens on the cluster's network;
# where others share that, set up Dask's TLS. FACETFLOW_HOST picks the address to listen on.
set -euo pipefail

file="$PWD/scheduler-$SLURM_JOB_ID.json"
rm -f "$file"
trap 'kill $(jobs -p) 2>/dev/null || true; rm -f "$file"' EXIT

dask scheduler --scheduler-file "$file" --host "${FACETFLOW_HOST:-$(hostname)}" --port 0 \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
until [ -s "$file" ]; do
    kill -0 $!
    sleep 1
done

srun --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    dask worker --scheduler-file "$file" --nthreads "$SLURM_CPUS_PER_TASK" \
    --memory-limit "$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK))MiB" \
    --no-dashboard --dashboard-address 127.0.0.1:0 &

facetflow run "$@" --scheduler "$file"
