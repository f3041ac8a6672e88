#!/usr/bin/env bash
#SBATCH --job-name=facetflow
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#
# From a folder that all nodes share, with either --mem-per-cpu or --mem:
#     sbatch --mem-per-cpu=2G deploy/slurm.sh elevation dem.tif dem.zarr
# No memory is named above, as sbatch would then refuse the other of the two options.
# If time runs out, submit it again and it resumes. The scheduler listens on the cluster's network;
# where others share that, set up Dask's TLS. FACETFLOW_HOST picks the address to listen on.
set -euo pipefail

cpus=${SLURM_CPUS_PER_TASK:-1}
if [ "${SLURM_MEM_PER_NODE:-0}" -gt 0 ]; then
    # The workers on a node share its memory. Their numbers come in a list such as 4(x2),3.
    most=$(tr , '\n' <<<"$SLURM_TASKS_PER_NODE" | cut -d '(' -f 1 | sort -n | tail -n 1)
    memory=$((SLURM_MEM_PER_NODE / most))MiB
    unset SLURM_MEM_PER_CPU  # srun refuses to have both.
elif [ -n "${SLURM_MEM_PER_CPU:-}" ]; then
    memory=$((SLURM_MEM_PER_CPU * cpus))MiB
else
    memory=auto  # Each worker takes its cores' share of the node.
fi

file="$PWD/scheduler-$SLURM_JOB_ID.json"
rm -f "$file"
trap 'kill $(jobs -p) 2>/dev/null || true; rm -f "$file"' EXIT

dask scheduler --scheduler-file "$file" --host "${FACETFLOW_HOST:-$(hostname)}" --port 0 \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
until [ -s "$file" ]; do
    kill -0 $!
    sleep 1
done

facetflow run "$@" --scheduler "$file" &
job=$!

# Once no worker is left, none will come, and the job would only hold its allocation.
{
    srun --cpus-per-task "$cpus" \
        dask worker --scheduler-file "$file" --nthreads "$cpus" --memory-limit "$memory" \
        --no-dashboard --dashboard-address 127.0.0.1:0 || true
    kill $job 2>/dev/null && echo "All workers have ended; submit the job again to resume it" >&2
} &

wait $job
