"""Every figure of docs/methods/performance.md. Run it on a machine that is doing nothing else.

python benchmarks/performance.py [PART ...] [--data DATA_DIR] [--size 4096] [--scratch DIR]

DATA_DIR holds levin2009/*.mat and hubble/, for the small jobs. Without it they are only the demo.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from speed.defaults import large, small
from speed.peers import peers
from speed.profile import profile
from speed.scale import scale
from speed.sweeps import adaptive, beside_release, options, reference, sizes
from threadpoolctl import threadpool_limits

SMOOTH = reference, beside_release, options, sizes, adaptive, peers, profile
PARTS = {part.__name__: part for part in (small, large, *SMOOTH, scale)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--size", type=int, default=4096, help="Every image scales with this.")
    parser.add_argument("--data", type=Path, metavar="DATA_DIR")
    parser.add_argument("--scratch", help="A folder with 20 GB free.")
    arguments = parser.parse_args()
    PARTS["small"] = partial(small, data=arguments.data)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder, threadpool_limits(1):
        for name in arguments.parts or PARTS:
            PARTS[name](Path(folder), arguments.size)
