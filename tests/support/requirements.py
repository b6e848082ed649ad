"""What some tests need of the machine."""

import importlib.util
import os
import shutil

import pytest

from pghna.engines.petsc.runtime import is_real_build

HAS_MPI = all(map(importlib.util.find_spec, ["mpi4py", "petsc4py"])) and shutil.which("mpirun")


def require_mpi():
    if not HAS_MPI:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs mpirun, mpi4py and petsc4py")


def has_complex_petsc():
    """Such a build counts no inertia."""
    return bool(HAS_MPI) and not is_real_build()
