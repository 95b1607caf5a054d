# Workers on a cheap partition, from which they may be evicted at any time.
#
# An eviction costs the sweeps since the last checkpoint. The run goes on with the workers that
# are left, and takes in their replacements as they start.

queue: preempt         # your site's name for it; `sinfo -s` lists the partitions
jobs: 16               # small, short jobs fit into the gaps of the queue
cores: 4
memory: 8GB
walltime: "01:00:00"

# account: my-project
# interface: ib0       # the fast network, as `ip -brief address` names it on a compute node

job-extra-directives: []
#  - --qos=preempt

# The driver survives eviction too, but all workers go with it. So keep it somewhere safe.
driver:
  queue: compute
  walltime: "12:00:00"
  job-extra-directives: []
