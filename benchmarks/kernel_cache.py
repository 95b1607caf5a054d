"""Force the race for the cache of compiled kernels, and count the wrong kernels.

python benchmarks/kernel_cache.py [--processes 32] [--races 300] [--numba]
"""

import argparse

import numba
import numpy as np
from evaluation.races import race

from hpcdeblur.compiled import kernel

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=32)
    parser.add_argument("--races", type=int, default=300)
    parser.add_argument("--numba", action="store_true", help="use Numba's own cache instead")
    given = parser.parse_args()
    decorate = numba.njit(cache=True) if given.numba else kernel
    wrong, loaded = np.transpose([race(decorate, given.processes) for _ in range(given.races)])
    print(f"{np.count_nonzero(wrong)} of {given.races} races gave a wrong kernel.")
    print(f"{loaded.sum()} of {given.races * given.processes} processes then loaded theirs.")
