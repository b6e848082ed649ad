"""A rank keeps to the threads that it was given."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os
import pghna
from pghna.engines.petsc.runtime import library, slepc

slepc()
before = len(os.listdir("/proc/self/task")), library().omp_get_max_active_levels()
pghna.reduce(pghna.example("heat3d", size=14), 2, engine="petsc")
assert (len(os.listdir("/proc/self/task")), library().omp_get_max_active_levels()) == before
"""


def test_cholmod_starts_no_threads_and_openmp_is_left_as_it_was():
    pytest.importorskip("petsc4py")
    from pghna.engines.petsc.runtime import has_suitesparse, library

    if not (has_suitesparse() and hasattr(library(), "omp_get_max_threads") and sys.platform == "linux"):
        pytest.skip("needs CHOLMOD with OpenMP, on Linux")
    alone = os.environ | {"OMP_NUM_THREADS": "1"}
    result = subprocess.run([sys.executable, "-c", PROGRAM], env=alone, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
