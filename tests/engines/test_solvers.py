"""Groups, memory, iterative solvers and PETSc options change the work, but not the result."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_sound, matrices_of

import pghna
from pghna.engines.petsc.direct import DirectSolver
from pghna.engines.petsc.runtime import petsc
from pghna.pencil.structure import inspect

pytestmark = pytest.mark.mpi

MODELS = {
    "heat2d": {"size": 30},
    "heat3d": {"size": 10, "wind": 15.0},
    "stokes2d": {"size": 16},
    "mass-spring": {"size": 320},
}


def reduce_and_compare(name, comm, **options):
    alone = pghna.example(name, **MODELS[name])
    rom = pghna.reduce(pghna.example(name, comm=comm, **MODELS[name]), 5, route="sparse", **options)
    expected = pghna.reduce(alone, 5, engine="scipy")
    np.testing.assert_allclose(rom.report["hsv"][:6], expected.report["hsv"][:6], rtol=1e-7)
    assert_sound(matrices_of(alone), rom, samples=8)
    assert all(np.array_equal(theirs, rom.A) for theirs in comm.allgather(rom.A))
    return rom.report


@pytest.mark.parametrize("name", MODELS)
def test_result_does_not_depend_on_the_groups(name, comm):
    for groups in range(1, comm.size + 1):
        report = reduce_and_compare(name, comm, groups=groups)
        assert (report["groups"], report["ranks"], report["engine"]) == (groups, comm.size, "petsc")


@pytest.mark.parametrize("name", ["heat2d", "heat3d", "stokes2d"])
def test_iterative_solver(name, comm):
    assert (
        reduce_and_compare(name, comm, solver="iterative", groups=1 + comm.size // 3)["solver"] == "iterative"
    )


def test_iterative_solver_takes_stabilized_constraints_and_refuses_index_three(comm):
    model = matrices_of(pghna.example("stokes2d", size=12))
    model["A"] = model["A"] + 0.01 * (sp.identity(len(model["B"])) - model["E"])
    assert_sound(model, pghna.reduce(pghna.System(**model, comm=comm), 4, solver="iterative"), samples=8)
    with pytest.raises(pghna.ReductionError, match="neither: use --solver direct"):
        reduce_and_compare("mass-spring", comm, solver="iterative")


def test_diverging_solver_names_its_reason(comm):
    with pytest.raises(pghna.ReductionError, match=r"DIVERGED_(MAX_IT|ITS)"):
        reduce_and_compare("heat2d", comm, solver="iterative", petsc_options={"ksp_max_it": 1})


def test_options_reach_petsc_and_leave_its_database_as_it_was(comm):
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 5000}
    reduce_and_compare("heat2d", comm, petsc_options=options, options_prefix="mine_")
    assert not [key for key in petsc().Options().getAll() if key.startswith("mine_")]
    with pytest.raises(pghna.ReductionError, match="nonsense"):
        reduce_and_compare("heat2d", comm, petsc_options={"pc_type": "nonsense"})


def test_options_database_is_read_under_the_prefix(comm):
    petsc().Options().setValue("mine_ksp_max_it", 1)
    try:
        with pytest.raises(pghna.ReductionError, match="DIVERGED"):
            reduce_and_compare("heat2d", comm, solver="iterative", options_prefix="mine_")
    finally:
        petsc().Options().delValue("mine_ksp_max_it")


def test_little_memory_holds_one_factorization_and_less_turns_iterative(comm, monkeypatch):
    alive, most = set(), []
    factor, close = DirectSolver.factor, DirectSolver.close
    monkeypatch.setattr(
        DirectSolver, "factor", lambda self, *a: (alive.add(self), most.append(len(alive)), factor(self, *a))
    )
    monkeypatch.setattr(DirectSolver, "close", lambda self: (alive.discard(self), close(self)))
    assert reduce_and_compare("heat2d", comm, memory=1.7e-3 / comm.size)["solver"] == "direct"
    assert (max(most), alive) == (1, set())
    assert reduce_and_compare("heat2d", comm, memory=1e-5)["solver"] == "iterative"
    with pytest.raises(pghna.ReductionError, match="--solver iterative"):
        reduce_and_compare("heat2d", comm, memory=1e-5, solver="direct")


def test_mumps_is_given_more_workspace_when_it_asks(comm, monkeypatch):
    if not petsc().Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    start, status, percents = DirectSolver._start, DirectSolver._mumps_status, []

    def record(self, defaults):
        percents.append(defaults["mat_mumps_icntl_14"])
        start(self, defaults)

    monkeypatch.setattr(DirectSolver, "_start", record)
    monkeypatch.setattr(
        DirectSolver, "_mumps_status", lambda self: -9 if percents[-1] < 500 else status(self)
    )
    reduce_and_compare("stokes2d", comm, groups=1, petsc_options={"pc_factor_mat_solver_type": "mumps"})
    assert percents[:3] == [30, 120, 500]


@pytest.mark.parametrize(
    ("name", "size", "dimension"),
    [("mass-spring", 900, 1), ("heat2d", 60, 2), ("stokes2d", 40, 2), ("heat3d", 20, 3), ("stokes3d", 12, 3)],
)
def test_dimension_is_told_from_the_pattern(name, size, dimension, comm):
    assert inspect(pghna.example(name, size=size, comm=comm)).dimension == dimension


def test_a_preconditioner_in_the_database_selects_the_iterative_solver(comm):
    petsc().Options().setValue("mine_pc_type", "gamg")
    try:
        assert reduce_and_compare("heat2d", comm, options_prefix="mine_")["solver"] == "iterative"
        with pytest.raises(pghna.ReductionError, match="inexact: add --solver iterative"):
            reduce_and_compare("heat2d", comm, options_prefix="mine_", solver="direct")
    finally:
        petsc().Options().delValue("mine_pc_type")


def test_an_option_that_nothing_reads_is_named(comm):
    options = {"ksp_typo": "cg", "eps_max_it": 9, "pc_type": "lu", "mat_mumps_icntl_7": 0}
    (note,) = reduce_and_compare("heat3d", comm, petsc_options=options)["notes"]
    assert "PETSc option ksp_typo: check its spelling" in note
