#!/usr/bin/env bash
# One image on worker jobs: like `hpcdeblur submit`, but nothing is done on the login node.
#
#   sbatch driver.sbatch CLUSTER.yaml IMAGE PSF RUN.zarr [options of `hpcdeblur run`]
#
# `hpcdeblur` must be on the PATH. Options given to sbatch override the lines below. For a cluster
# file with `layout: one-allocation`, give sbatch its --ntasks, --cpus-per-task and --mem.
#SBATCH --job-name=hpcdeblur-driver
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=12:00:00
#SBATCH --output=hpcdeblur-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
set -euo pipefail
cluster=${1:?give CLUSTER.yaml IMAGE PSF RUN.zarr}
image=${2:?give an IMAGE} psf=${3:?give a PSF} run=${4:?give RUN.zarr}
shift 4

# Before the walltime, save a checkpoint and requeue this job. It then starts from the top.
export HPCDEBLUR_REQUEUE=1

# With exec, SLURM's signals reach the driver.
if [[ ${SLURM_RESTART_COUNT:-0} -gt 0 && -d $run ]]; then
    exec hpcdeblur resume --cluster "$cluster" -- "$run"
fi
exec hpcdeblur run --psf "$psf" -o "$run" --cluster "$cluster" "$@" -- "$image"
