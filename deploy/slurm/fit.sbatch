#!/usr/bin/env bash
# One fit on a private Dask cluster with TLS. Each task is a worker. Submit it from a directory that every node sees,
# with dtsright on the PATH:
#
#   sbatch fit.sbatch cohort.zarr --out model.json          # the arguments go to `dtsright fit`
#   sbatch --ntasks=32 --time=8:00:00 fit.sbatch ...
#
# Shortly before its time runs out the job requeues itself, and then resumes from its checkpoint. So does the same
# command, submitted again after a failure. To outlive a node, both the job and its srun need --no-kill.
#
#SBATCH --job-name=dtsright
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --no-kill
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
tls=(--tls-ca-file "$secrets/tls.crt" --tls-cert "$secrets/tls.crt" --tls-key "$secrets/tls.key")
# Dask serves plain HTTP even without a dashboard, so that stays on loopback.
servers=(--scheduler-file "$secrets/scheduler.json" --protocol tls --dashboard-address 127.0.0.1:0)
if ((SLURM_JOB_NUM_NODES == 1)); then
  servers+=(--host 127.0.0.1)
elif [[ -n ${DTSRIGHT_INTERFACE:-} ]]; then # such as ib0
  servers+=(--interface "$DTSRIGHT_INTERFACE")
fi

# In MiB, on the node that calls it: nodes differ in their memory, and in how many tasks share it.
task_memory() {
  local threads=${SLURM_CPUS_PER_TASK:-1} node=${SLURM_MEM_PER_NODE:-0} configured
  if ((${SLURM_MEM_PER_CPU:-0})); then
    echo $((SLURM_MEM_PER_CPU * threads))
    return
  fi
  if ((node == 0)); then # --mem=0 grants all of the node's memory, whereas to Dask 0 is no limit
    node=$(awk '/^MemTotal:/ {print int($2 / 1024)}' /proc/meminfo)
    configured=$(sinfo --noheader --Node --nodes="$SLURMD_NODENAME" --format=%m | tail -n 1)
    if ((configured > 1 && configured < node)); then node=$configured; fi # 1 where Slurm was not told
  fi
  echo $((node * threads / SLURM_CPUS_ON_NODE))
}
# A worker gets 60% of its task's memory: the scheduler and the fit itself share the first node with them.
worker() {
  exec dask worker "$@" --memory-limit "$(($(task_memory) * 6 / 10))MiB"
}
threads=${SLURM_CPUS_PER_TASK:-1}
budget=$(($(task_memory) / 4))
export DASK_TEMPORARY_DIRECTORY=${TMPDIR:-/tmp}

# The scheduler's --tls flags imply a host, and so cannot go with --interface.
DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$secrets/tls.crt \
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT=$secrets/tls.crt \
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY=$secrets/tls.key \
  dask scheduler "${servers[@]}" --port 0 &
pids+=($!)
srun --kill-on-bad-exit=0 --no-kill --wait=0 --cpus-per-task="$threads" \
  bash -c "$(declare -f task_memory worker)"'; worker "$@"' worker \
  "${servers[@]}" "${tls[@]}" --nthreads "$threads" --death-timeout 300 &
pids+=($!)
# In the background, as bash runs no trap while it waits for a foreground command.
dtsright fit --scheduler-file "$secrets/scheduler.json" "${tls[@]}" \
  --memory-budget "${budget}MiB" --checkpoint "$state/checkpoint" "$@" &
pids+=($!)
wait $!
finish
rm -rf "$state"
