"""Which of PETSc's packages factors a matrix, and with which options."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pghna.engines.petsc import mumps
from pghna.engines.petsc.runtime import has_package, has_suitesparse, is_real_build
from pghna.engines.petsc.settings import Settings
from pghna.engines.protocol import Hints, has_strong_diagonal
from pghna.errors import InputError
from pghna.parallel.rows import Rows

PACKAGE = "pc_factor_mat_solver_type"
_PARALLEL = ("mumps", "superlu_dist")  # the packages that factor on several ranks, the preferred first
# SuperLU_DIST fixes its pivots beforehand, so it has to replace zero ones and refine its solutions.
_STATIC_PIVOTING = {"mat_superlu_dist_replacetinypivot": True, "mat_superlu_dist_iterrefine": True}
# Rows by dimension, beyond which its 32-bit work arrays may overflow
_SUITESPARSE_LIMIT = {1: 2_000_000, 2: 1_000_000, 3: 400_000}
_SYMMETRY_PAYS_FROM = 50_000  # rows, from which MUMPS's L D Lᵀ saves more than its slower solves cost
# Entries between which PETSc's own LU pays. It solves five times as fast as UMFPACK, but uses no BLAS.
_PLAIN_LU = range(20_000, 1_000_000)
_STENCIL = 7  # diagonals of finite differences on a box


def attempts(rows: Rows, matrix: sp.csr_matrix, hints: Hints, settings: Settings) -> Iterator[dict[str, Any]]:
    """Yield the options of each factorization worth trying, the fastest first."""
    if settings.chosen("pc_type", PACKAGE):
        package = parallel_package(settings)
        yield {"pc_type": "lu"} | ({PACKAGE: package} if package else {}) | _STATIC_PIVOTING
        return
    # MUMPS pays a fixed price for each of its many small fronts, so on one rank the others solve faster.
    if (
        rows.ranks.size == 1
        and rows.n <= _SUITESPARSE_LIMIT[hints.dimension]
        and has_suitesparse()
        and is_real_build()
    ):
        if hints.maybe_definite:
            yield _cholmod(matrix, hints)
        elif hints.dimension < 3:
            if matrix.nnz in _PLAIN_LU and has_strong_diagonal(matrix):
                ordering = "nd" if _is_stencil(matrix) else "amd"
                yield {"pc_type": "lu", PACKAGE: "petsc", "pc_factor_mat_ordering_type": ordering}
            if not (hints.symmetric and rows.n >= _SYMMETRY_PAYS_FROM and has_package("mumps")):
                yield {"pc_type": "lu", PACKAGE: "umfpack", "mat_umfpack_irstep": 0}
    if has_package("mumps"):
        usual = mumps.options(rows, matrix, hints)
        yield usual | (mumps.WITHOUT_MATCHING if hints.symmetric else {})
        yield usual | {"pc_type": "lu", "mat_mumps_cntl_1": mumps.STRICT_PIVOTING}
    elif has_package("superlu_dist"):
        yield {"pc_type": "lu", PACKAGE: "superlu_dist"} | _STATIC_PIVOTING


def keeps_analysis(options: dict[str, Any]) -> bool:
    """Return whether other values can be factored in its place, as fast and as safely."""
    return options.get(PACKAGE) != "petsc" and options.get("mat_cholmod_final_super", True)


def parallel_package(settings: Settings) -> str:
    return settings.value(PACKAGE, next(filter(has_package, _PARALLEL), ""))


def can_factor(settings: Settings) -> bool:
    """Return whether PETSc has a package that pivots; its own LU does not."""
    return any(map(has_package, _PARALLEL)) or settings.chosen("pc_type", PACKAGE)


def missing_package(rows: Rows) -> InputError:
    return InputError(
        f"this PETSc has neither MUMPS nor SuperLU_DIST to factor on {rows.ranks.size} ranks: "
        "configure it with --download-mumps, give each rank a group of its own (--groups), "
        "or use --solver iterative"
    )


def _cholmod(matrix: sp.csr_matrix, hints: Hints) -> dict[str, Any]:
    # As L Lᵀ, so that success proves the matrix definite.
    chosen: dict[str, Any] = {"print": 0, "final_asis": False, "final_ll": True}
    options = {"pc_type": "cholesky", PACKAGE: "cholmod"}
    if hints.dimension > 1 and _is_stencil(matrix):
        # PETSc's dissection by level sets is as good there as METIS's, in a tenth of the time.
        options["pc_factor_mat_ordering_type"] = "nd"
        # In 2D, the supernodes are too small for BLAS to pay in a solve. In 3D, AMD competes, for a thin box.
        chosen |= {"nmethods": 1, "final_super": False} if hints.dimension == 2 else {"nmethods": 2}
    return options | {f"mat_cholmod_{key}": value for key, value in chosen.items()}


def _is_stencil(matrix: sp.csr_matrix) -> bool:
    n = matrix.shape[0]
    if matrix.nnz > _STENCIL * n:
        return False
    offsets = matrix.indices - np.repeat(np.arange(-n, 0), np.diff(matrix.indptr))
    return np.count_nonzero(np.bincount(offsets)) <= _STENCIL
