# Everything in one job, for sites that forbid sbatch on compute nodes.
#
# The driver runs in the batch script, and starts the workers with srun.

layout: one-allocation
jobs: 4                # tasks of srun; give each a whole node, or a part of one
cores: 16              # of each task; every core gets a worker
memory: 32GB           # of each task
walltime: "04:00:00"   # shortly before this, the job saves a checkpoint and requeues itself

# queue: compute       # the partition; `sinfo -s` lists them
# account: my-project
# interface: ib0       # the fast network, as `ip -brief address` names it on a compute node

# Run at the start of the job.
job-script-prologue: []
#  - module load python

# More options for sbatch, and directives to leave out where a site rejects them.
job-extra-directives: []
#  - --exclusive
job-directives-skip: []
#  - --mem
