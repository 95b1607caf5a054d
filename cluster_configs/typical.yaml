# A small driver job that submits worker jobs, as most clusters allow.
#
# The keys are dask-jobqueue's, except for `jobs`, `layout` and `driver`.
# `hpcdeblur submit ... --dry-run` shows the scripts that they make, and
# `hpcdeblur check FILE` tries them with a tiny job.

jobs: 8                # worker jobs at a time; the run begins with the first to start
cores: 16              # of each job; every core gets a worker
memory: 32GB           # of each job
walltime: "04:00:00"   # a job that runs out is replaced

# queue: compute       # the partition; `sinfo -s` lists them
# account: my-project
# interface: ib0       # the fast network, as `ip -brief address` names it on a compute node

# Run at the start of every job.
job-script-prologue: []
#  - module load python

# More options for sbatch, and directives to leave out where a site rejects them.
job-extra-directives: []
#  - --qos=normal
job-directives-skip: []
#  - --mem

# log-directory: $SCRATCH/logs     # by default RUN.logs, beside RUN.zarr
# shared-temp-directory: ~/.cache  # for the run's private keys; by default the log directory

# The driver's job. The queue, account and walltime are the workers' unless given here.
driver:
  cores: 1
  memory: 2GB
  walltime: "12:00:00" # shortly before this, it saves a checkpoint and requeues itself
