"""The factorizations of s E - A that are held, spread over groups of ranks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from pghna.engines.protocol import Engine, Hints, SingularMatrix, Solver
from pghna.errors import SHIFT_CURE, ReductionError
from pghna.parallel.groups import Groups
from pghna.parallel.rows import Rows
from pghna.pencil.condensed import Condensed
from pghna.pencil.costs import COMPLEX_MEMORY
from pghna.pencil.two_sided import TwoSided

MOST_HELD = 32  # however much memory there is


def merged(E: sp.csr_matrix, A: sp.csr_matrix) -> sp.csr_matrix:
    """Return E + iA, which holds both on the one pattern that every s E - A shares."""
    return (E + 1j * A).tocsr()


def shifted(both: sp.csr_matrix, s: complex) -> sp.csr_matrix:
    entries = (s if s.imag else s.real) * both.data.real - both.data.imag
    return sp.csr_matrix((entries, both.indices, both.indptr), shape=both.shape)


class Pool:
    """Factors on demand, and drops the least recently used when a group holds ``capacity`` real ones.

    ``held`` maps each shift to the number of its factorization, on every rank. The groups factor in turn.
    """

    def __init__(
        self, engine: Engine, rows: Rows, both: sp.csr_matrix, hints: Hints, groups: int, capacity: int
    ) -> None:
        self._engine, self._ranks, self._capacity = engine, rows.ranks, capacity
        self.groups, self.group_count = Groups(rows, groups), groups
        self.room = min(capacity * groups, MOST_HELD)  # for real factorizations, in all groups together
        self._both = self.groups.copy_in(both)
        if hints.constraints is not None:
            hints = hints._replace(constraints=self.groups.copy_in(hints.constraints))
        self._hints = hints
        self._solvers: dict[complex, Solver] = {}
        self._spare: Solver | None = None
        self._condensed: Condensed | None = None
        self.held: dict[complex, int] = {}
        self.factorizations = self.solves = 0

    def condense(self, scales: np.ndarray, cleanup: ExitStack) -> None:
        """Factor at half the size from now on. ``scales`` has those of the equations and of the states."""
        scales = self.groups.copy_in(scales)
        with self._ranks.together(), self.groups.rows.ranks.together():
            self._condensed = Condensed.of(self.groups.rows, self._both, scales, self._engine, cleanup)

    def prepare(self, shifts: Sequence[complex]) -> list[complex]:
        """Factor for as many of the shifts as fit, all groups at once. Return those found singular."""
        singular = []
        kept: list[complex] = []
        with self._ranks.together():
            for s in dict.fromkeys(shifts):
                if s in self.held:
                    self.held[s] = self.held.pop(s)
                elif self._make_room(s, kept):
                    self.held[s] = self.factorizations
                    self.factorizations += 1
                    if self._group(s) == self.groups.own and not self._factor(s):
                        singular.append(s)
                kept.append(s)
        singular = [s for found in self._ranks.collect(singular) for s in found]
        for s in singular:
            self.held.pop(s, None)
        return singular

    def solve(self, shifts: Sequence[complex], blocks: Sequence[TwoSided], accuracy: float) -> list[TwoSided]:
        """Solve with each s E - A for its block, all groups at once."""
        copies = {key: self._copy_in(block) for key, block in {id(it): it for it in blocks}.items()}
        results: dict[int, np.ndarray] = {}
        while waiting := [k for k in range(len(shifts)) if k not in results]:
            needed = sorted((shifts[k] for k in waiting), key=lambda s: s not in self.held)
            if not all(s in self.held for s in needed) and (singular := self.prepare(needed)):
                raise SingularMatrix(f"s E - A is singular at s = {singular[0]:.6g}: {SHIFT_CURE}")
            ready = {k: (shifts[k], copies[id(blocks[k])]) for k in waiting if shifts[k] in self.held}
            with self._ranks.together():
                found = {k: self._solve(s, copy, accuracy) for k, (s, copy) in ready.items()}
            for k, (s, copy) in ready.items():
                results[k] = self.groups.copy_out(self._group(s), found.pop(k))
                self.held[s] = self.held.pop(s)
                self.solves += sum(side.shape[1] > 0 for side in copy.sides)
        return [block.like(results[k]) for k, block in enumerate(blocks)]

    def inertia(self, s: float) -> int | None:
        """Return the number of negative eigenvalues of a symmetric s E - A, if the engine can tell."""
        with self._ranks.together():
            count = self._solvers[s].inertia() if s in self._solvers else None
        if all(found is None for found in self._ranks.collect(count)):
            with self._ranks.together():
                if self.groups.own == 0:
                    count = self._engine.inertia(self.groups.rows, shifted(self._both, s), self._hints)
        return next((found for found in self._ranks.collect(count) if found is not None), None)

    def retire(self, s: complex) -> None:
        """Give up a factorization, but keep its analysis for the group's next one."""
        self.held.pop(s, None)
        if s in self._solvers:
            self._drop_spare()
            self._spare = self._solvers.pop(s)
        if self._condensed:
            self._drop_spare()

    def release(self) -> None:
        for s in [*self._solvers, *self.held]:
            self.retire(s)
        self._drop_spare()

    def close(self) -> None:
        self.release()
        self.groups.close()

    def _copy_in(self, block: TwoSided) -> TwoSided:
        columns = self.groups.copy_in(block.columns)
        return TwoSided.one_side(columns) if self._hints.symmetric else block.like(columns)

    def _group(self, s: complex) -> int:
        return self.held[s] % self.group_count

    def _make_room(self, s: complex, kept: list[complex]) -> bool:
        group = self.factorizations % self.group_count
        own = [other for other in self.held if self._group(other) == group]
        while own and (
            len(own) * self.group_count >= MOST_HELD
            or sum(COMPLEX_MEMORY if other.imag else 1 for other in (s, *own)) > self._capacity
        ):
            if own[0] in kept:
                return False
            self.retire(own.pop(0))
        return True

    def _factor(self, s: complex) -> bool:
        spare, self._spare = self._spare, None
        rows, hints = self.groups.rows, self._hints
        if hints.iterative:
            hints = hints._replace(masses=(s if s.imag else s.real) * rows.diagonal(self._both).real)
        try:
            with rows.ranks.together():
                self._solvers[s] = (
                    self._condensed.factor(s)
                    if self._condensed
                    else self._engine.factor(rows, shifted(self._both, s), hints, spare)
                )
        except SingularMatrix:
            return False
        return True

    def _solve(self, s: complex, block: TwoSided, accuracy: float) -> np.ndarray:
        is_own, (rows, width) = self._group(s) == self.groups.own, block.columns.shape
        solution = np.empty((rows if is_own else 0, width), complex if s.imag else float, order="F")
        if not is_own:
            return solution
        with self.groups.rows.ranks.together():
            for transposed, side in enumerate(block.like(solution).sides):
                if side.shape[1]:
                    side[:] = self._solvers[s].solve(block.sides[transposed], bool(transposed), accuracy)
            if not np.isfinite(solution).all():
                raise ReductionError(
                    f"a solve at s = {s:.6g} overflowed: check the model's units and entries"
                )
        return solution

    def _drop_spare(self) -> None:
        if self._spare is not None:
            self._spare.close()
            self._spare = None
