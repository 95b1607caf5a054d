import threading

import numpy as np
import pytest
from scipy import sparse

from hpcdeblur.solvers.sparse_factor import SparseFactor


def test_it_solves_and_its_thread_frees_it():
    before = set(threading.enumerate())
    matrix = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(9, 9))
    factor = SparseFactor(matrix)
    [owner] = [each for each in set(threading.enumerate()) - before if "_hold" in each.name]
    np.testing.assert_allclose(matrix @ factor.solve(np.arange(9.0)), np.arange(9.0), atol=1e-12)
    held = factor._held
    del factor
    owner.join(60)
    assert not held


def test_a_failure_reaches_the_caller():
    with pytest.raises(RuntimeError, match="singular"):
        SparseFactor(sparse.csr_array((3, 3)))
