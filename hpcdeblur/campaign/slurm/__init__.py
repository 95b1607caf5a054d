"""Campaigns under SLURM: cluster files, job scripts, worker jobs and requeueing."""
