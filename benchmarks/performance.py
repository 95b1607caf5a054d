"""Every figure of docs/performance.md. Run it on a machine that is doing nothing else.

python benchmarks/performance.py [PART ...] [--size 4096] [--scratch DIR]
"""

import argparse
import tempfile
from pathlib import Path

from speed.peers import peers
from speed.profile import profile
from speed.scale import scale
from speed.sweeps import options, psfs, reference, sizes
from threadpoolctl import threadpool_limits

PARTS = {part.__name__: part for part in (reference, options, sizes, psfs, peers, scale, profile)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--size", type=int, default=4096, help="Every image scales with this.")
    parser.add_argument("--scratch", help="A folder with 20 GB free.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder, threadpool_limits(1):
        for name in arguments.parts or PARTS:
            PARTS[name](Path(folder), arguments.size)
