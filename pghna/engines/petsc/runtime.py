"""Starting PETSc and SLEPc on first use, without letting them read the command line."""

from __future__ import annotations

import ctypes
import sys
from functools import cache
from importlib import import_module
from typing import Any

from pghna.errors import InputError


@cache
def petsc() -> Any:
    """Return petsc4py's PETSc module."""
    return _start("petsc4py", "PETSc", "PETSC_DIR")


@cache
def slepc() -> Any:
    """Return slepc4py's SLEPc module."""
    petsc()
    return _start("slepc4py", "SLEPc", "SLEPC_DIR")


@cache
def library() -> ctypes.CDLL:
    """Return the C interface of PETSc and of what it is linked with, for what petsc4py does not wrap."""
    return ctypes.CDLL(petsc().__file__)


def is_real_build() -> bool:
    return petsc().ScalarType is petsc().RealType


def has_package(name: str) -> bool:
    """Return whether PETSc was built with an external package."""
    return bool(petsc().Sys.hasExternalPackage(name))


@cache
def has_suitesparse() -> bool:
    """Ask for its solvers, since builds differ in the names under which they list the package."""
    PETSc = petsc()
    matrix = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [1.0]), comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)  # which a complex CHOLMOD asks
    solver = PETSc.PC().create(PETSc.COMM_SELF)
    try:
        for kind, package in (("cholesky", "cholmod"), ("lu", "umfpack")):
            solver.setType(kind)
            solver.setOperators(matrix)
            solver.setFactorSolverType(package)
            solver.setFactorSetUpSolverType()
    except PETSc.Error:
        return False
    finally:
        solver.destroy()
        matrix.destroy()
    return True


def _start(package: str, module: str, variable: str) -> Any:
    try:
        # mpi4py goes first, so that it owns MPI and PETSc is finalized before it.
        import_module("mpi4py.MPI")
        if f"{package}.{module}" not in sys.modules:
            # PETSc's signal handler would turn SIGTERM into an abort with no checkpoint.
            import_module(package).init(["pghna", "-no_signal_handler"])
        return import_module(f"{package}.{module}")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{module} cannot be loaded ({error}): install mpi4py and {package} and set {variable}, "
            "as scripts/run does, or use --engine scipy on one rank"
        ) from None
