#!/usr/bin/env bash
# One fit on a private Dask cluster with TLS. Each task is a worker. Submit it from a directory that every node sees,
# with dtsright on the PATH:
#
#   sbatch fit.sbatch cohort.zarr --out model.json          # the arguments go to `dtsright fit`
#   sbatch --ntasks=32 --time=8:00:00 fit.sbatch ...
#
# Shortly before its time runs out the job requeues itself, and then resumes from its checkpoint. So does the same
# command, submitted again after a failure.
#
#SBATCH --job-name=dtsright
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail

state=$PWD/dtsright-$(printf '%s\0' "$@" | sha256sum | cut -c1-12) # the same arguments find the same checkpoint
mkdir -p "$state"
secrets=$(mktemp -d "$state/tls.XXXXXX") # readable by its owner alone
pids=()
finish() {
  ((${#pids[@]})) && kill "${pids[@]}" 2>/dev/null && wait || true
  rm -rf "$secrets"
}
trap finish EXIT
trap 'exit 143' TERM
trap 'finish; scontrol requeue "$SLURM_JOB_ID"; exit 0' USR1

openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=dtsright \
  -keyout "$secrets/tls.key" -out "$secrets/tls.crt" 2>/dev/null
cluster=(--scheduler-file "$secrets/scheduler.json"
  --tls-ca-file "$secrets/tls.crt" --tls-cert "$secrets/tls.crt" --tls-key "$secrets/tls.key")
# Dask serves plain HTTP even without a dashboard, so that stays on loopback.
servers=("${cluster[@]}" --protocol tls --dashboard-address 127.0.0.1:0)
if ((SLURM_JOB_NUM_NODES == 1)); then
  servers+=(--host 127.0.0.1)
elif [[ -n ${DTSRIGHT_INTERFACE:-} ]]; then # such as ib0
  servers+=(--interface "$DTSRIGHT_INTERFACE")
fi

# A worker gets 60% of its task's memory: the scheduler and the fit itself share the first node with them.
threads=${SLURM_CPUS_PER_TASK:-1}
task_memory=$((${SLURM_MEM_PER_CPU:-$((SLURM_MEM_PER_NODE / SLURM_CPUS_ON_NODE))} * threads))
export DASK_TEMPORARY_DIRECTORY=${TMPDIR:-/tmp}

dask scheduler "${servers[@]}" --port 0 &
pids+=($!)
srun --kill-on-bad-exit=0 --no-kill --cpus-per-task="$threads" \
  dask worker "${servers[@]}" --nthreads "$threads" --memory-limit "$((task_memory * 6 / 10))MiB" --death-timeout 300 &
pids+=($!)
# In the background, as bash runs no trap while it waits for a foreground command.
dtsright fit "${cluster[@]}" --memory-budget "$((task_memory / 4))MiB" --checkpoint "$state/checkpoint" "$@" &
pids+=($!)
wait $!
finish
rm -rf "$state"
