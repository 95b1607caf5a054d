# Two small worker jobs on a SLURM of one machine. Works unedited.
#
#   hpcdeblur submit blurred.tif --psf psf.tif -o run.zarr --cluster single-node.yaml
#
# With no `queue`, the jobs go to the default partition.

jobs: 2                # worker jobs at a time
cores: 1               # of each job; every core gets a worker
memory: 2GB            # of each job
walltime: "01:00:00"   # a job that runs out is replaced, and the driver is requeued

scheduler-options:
  host: 127.0.0.1      # nothing listens beyond this machine
  dashboard_address: 127.0.0.1:8787
