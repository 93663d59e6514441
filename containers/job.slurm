#!/usr/bin/env bash
#SBATCH --job-name=dolfinx-extract
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00
#
# Usage: sbatch containers/job.slurm IMAGE.sif SCRIPT.py [ARGUMENT...]
#
# WARM_UP may hold arguments that make the script solve a small case of the same kind. That case is
# run first, on one rank, so that the others don't wait for the compiler. See docs/hpc.md.
set -euo pipefail
image=$1 script=$2
shift 2

# A cache that every node sees and that no other job writes to. It starts from SEED_CACHE, if given.
cache=$(mktemp -d "${SCRATCH:-$SLURM_SUBMIT_DIR}/fenics-cache-$SLURM_JOB_ID-XXXX")
trap 'rm -rf "$cache"' EXIT
[ -z "${SEED_CACHE:-}" ] || cp -r "$SEED_CACHE/." "$cache"

# With `-m dolfinx_extract`, an error on one rank ends them all.
# pmi2 suits the official image's MPICH. For the Debian image's Open MPI, set PMI=pmix.
launch=(srun --mpi="${PMI:-pmi2}" --kill-on-bad-exit)
python=(apptainer run --bind "$cache" --env "XDG_CACHE_HOME=$cache" "$image" -m dolfinx_extract)

[ -z "${WARM_UP:-}" ] || "${launch[@]}" --nodes=1 --ntasks=1 "${python[@]}" "$script" $WARM_UP
"${launch[@]}" "${python[@]}" "$script" "$@"
