#!/usr/bin/env bash
# Many images with one PSF, each in a task of a job array.
#
#   ls shots/*.tif > images.txt
#   sbatch --array=1-$(wc -l < images.txt) array.sbatch images.txt PSF FOLDER [options of run]
#
# Task N takes line N, and makes FOLDER/N-NAME.zarr. Submit it again to finish what failed.
# `hpcdeblur` must be on the PATH. Options given to sbatch override the lines below.
#SBATCH --job-name=hpcdeblur-array
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --output=hpcdeblur-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
set -euo pipefail
list=${1:?give LIST PSF FOLDER} psf=${2:?give a PSF} folder=${3:?give a FOLDER}
shift 3

task=${SLURM_ARRAY_TASK_ID:?give sbatch --array=1-N}
image=$(sed -n "${task}p" < "$list" | tr -d '\r')
name=$(basename -- "${image:?line $task of $list is empty}")
# The number keeps images of one name, from different folders, apart.
run=$folder/$task-${name%.*}.zarr
mkdir -p -- "$folder"

# Before the walltime, save a checkpoint and requeue this task. It then starts from the top.
export HPCDEBLUR_REQUEUE=1

# With exec, SLURM's signals reach the driver.
if [[ -d $run ]]; then
    exec hpcdeblur resume --workers "$SLURM_CPUS_PER_TASK" -- "$run"
fi
exec hpcdeblur run --psf "$psf" -o "$run" --workers "$SLURM_CPUS_PER_TASK" "$@" -- "$image"
