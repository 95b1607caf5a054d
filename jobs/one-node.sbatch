#!/usr/bin/env bash
# One image on the cores of one node.
#
#   sbatch one-node.sbatch IMAGE PSF RUN.zarr [options of `hpcdeblur run`]
#
# `hpcdeblur` must be on the PATH. Options given to sbatch override the lines below.
#SBATCH --job-name=hpcdeblur
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --output=hpcdeblur-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
set -euo pipefail
image=${1:?give IMAGE PSF RUN.zarr} psf=${2:?give a PSF} run=${3:?give RUN.zarr}
shift 3

# Before the walltime, save a checkpoint and requeue this job. It then starts from the top.
export HPCDEBLUR_REQUEUE=1

# With exec, SLURM's signals reach the driver.
if [[ ${SLURM_RESTART_COUNT:-0} -gt 0 && -d $run ]]; then
    exec hpcdeblur resume --workers "$SLURM_CPUS_PER_TASK" -- "$run"
fi
exec hpcdeblur run --psf "$psf" -o "$run" --workers "$SLURM_CPUS_PER_TASK" "$@" -- "$image"
