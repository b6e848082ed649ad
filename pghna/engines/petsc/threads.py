"""CHOLMOD's own threads, of which it starts four whatever OMP_NUM_THREADS says.

They only copy entries. But they spin while they wait, and take the cores of the BLAS and of other ranks.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pghna.engines.petsc.runtime import library

_OWN_THREADS = 1  # what openblas_get_parallel says of a build on pthreads


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run the body's parallel regions on one thread, unless the BLAS relies on them."""
    if not _can_do_without():
        yield
        return
    levels = library().omp_get_max_active_levels()
    library().omp_set_max_active_levels(0)
    try:
        yield
    finally:
        library().omp_set_max_active_levels(levels)


def _can_do_without() -> bool:
    linked = library()
    return hasattr(linked, "omp_get_max_threads") and (
        linked.omp_get_max_threads() == 1
        or (hasattr(linked, "openblas_get_parallel") and linked.openblas_get_parallel() == _OWN_THREADS)
    )
