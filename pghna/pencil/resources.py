"""The choice of solver, of the number of groups, and of how many factorizations to hold."""

from __future__ import annotations

from typing import NamedTuple

from pghna.engines.protocol import Engine, Hints
from pghna.errors import InputError, ReductionError
from pghna.model.system import FEW_PORTS, System, rows_of
from pghna.options import Options
from pghna.parallel.memory import bytes_per_rank
from pghna.pencil.costs import Costs, bytes_beside_solvers, direct_costs, iterative_costs
from pghna.pencil.pool import MOST_HELD, merged, shifted
from pghna.pencil.structure import Structure

# Of the memory, for the solvers: the least and the most, however much the model and ADI's factors need.
_SHARES = (0.2, 0.6)
_MOST_GROUPS = 8  # a spectrum seldom has room for more shifts that lie well apart
_ROWS_PER_RANK = 1_000_000  # by default no group is so small that a rank holds more
_ANALYSED_FROM = 30_000  # rows; a smaller model's factors fit anywhere
_MOST_HIERARCHIES = 8  # of multigrid; building one again costs less than a solve with it
_LEAST_HELD_IN_3D = 3  # definite factorizations; where fewer fit, refactoring makes multigrid the faster


class Resources(NamedTuple):
    hints: Hints
    costs: Costs
    groups: int
    capacity: int  # real factorizations that each group may hold


def wants_iterative(options: Options, engine: Engine) -> bool:
    """Return whether the user asks for the iterative solver, by name or by choosing a preconditioner."""
    return options.solver == "iterative" or (options.solver == "auto" and engine.is_told_to_iterate())


def allot(system: System, structure: Structure, engine: Engine, options: Options) -> Resources:
    rows = rows_of(system)
    # Of a wide side, ADI solves for a few combinations at a time.
    ranks, columns = rows.ranks, min(system.inputs, FEW_PORTS) + min(system.outputs, FEW_PORTS)
    if options.groups is not None and options.groups > ranks.size:
        raise InputError(f"{options.groups} groups need as many ranks, not {ranks.size}: lower --groups")
    memory = ranks.size * (1e9 * options.memory if options.memory else bytes_per_rank(ranks))
    left = memory - bytes_beside_solvers(system.n, columns, structure)
    budget = min(max(left, _SHARES[0] * memory), _SHARES[1] * memory)
    hints = Hints(structure.symmetric, structure.maybe_definite, structure.dimension)
    costs = direct_costs(system.n, columns, structure)
    iterative = wants_iterative(options, engine)
    if not iterative and system.n >= _ANALYSED_FROM and costs.size * MOST_HELD > budget:
        analysed = engine.factor_bytes(rows, shifted(merged(system.E, system.A), 1.0), hints)
        costs = costs._replace(size=ranks.size * analysed) if analysed else costs
    if options.solver == "auto" and not iterative and engine.name == "petsc":
        # Multigrid is dependable on definite matrices, and a last resort on others.
        if structure.maybe_definite:
            iterative = budget < costs.size * (_LEAST_HELD_IN_3D if structure.dimension == 3 else 1)
        else:
            iterative = _SHARES[1] * memory < costs.size
    if iterative:
        hints = hints._replace(iterative=True, constraints=structure.constraints)
        costs = iterative_costs(system.n, columns, structure)
    elif costs.size > memory:
        raise ReductionError(
            f"a factorization needs about {costs.size / 1e9:.2g} of the {memory / 1e9:.2g} GB: "
            "use more nodes or --solver iterative, or state the memory of a rank with --memory"
        )
    if options.groups and options.groups > 1 and options.groups * costs.size > memory:
        raise ReductionError(
            f"{options.groups} groups need about {options.groups * costs.size / 1e9:.2g} of the "
            f"{memory / 1e9:.2g} GB, since each holds a solver of its own: "
            "leave out --groups, use more nodes, or state the memory of a rank with --memory"
        )
    fitting = min(int(budget / costs.size), _MOST_HIERARCHIES) if iterative else int(budget / costs.size)
    by_rows = ranks.size // -(-max(system.n, 1) // _ROWS_PER_RANK)
    # Multigrid scales over the ranks by itself, and is chosen where memory is short.
    groups = options.groups or (1 if iterative else max(1, min(_MOST_GROUPS, by_rows, fitting // 2)))
    if not iterative and groups < ranks.size:
        costs = direct_costs(system.n, columns, structure, is_shared=True)._replace(size=costs.size)
    return Resources(hints, costs, groups, max(1, fitting // groups))
