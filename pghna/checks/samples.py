"""The full model's transfer function at single points, with its error and its sensitivity to rounding."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pghna.parallel.rows import Rows
from pghna.parallel.tall import column_norms
from pghna.pencil.pencil import Pencil
from pghna.pencil.pivoted import pivoted_solver
from pghna.pencil.residuals import Residuals
from pghna.pencil.two_sided import TwoSided
from pghna.precision import EPS, RELATIVE_ALLOWANCE

Solve = Callable[[TwoSided], TwoSided]

_MARGIN = 4  # on a first-order estimate, for the several roundings in a row's sum
# Relative changes of a solution by rounding: up to the first, its sensitivity is of first order, and up
# to the second, refinement still finds it.
FIRST_ORDER, REFINABLE = 1e-3, 0.1
_REFINEMENTS = 10  # each gains a digit at least
_EXTENDED_EPS = float(np.finfo(np.longdouble).eps)  # where that is ε, refinement gains less, and says so


class Sample(NamedTuple):
    """C (sE - A)⁻¹ B, without D. Both uncertainties are absolute, with one for each entry."""

    s: complex
    value: np.ndarray
    noise: np.ndarray  # how far it may be from the value for the matrices as they are stored
    sensitivity: np.ndarray  # how far rounding their entries can move that value


def sample_held(pencil: Pencil, points: Sequence[complex]) -> list[Sample]:
    """Sample at points whose factorizations are held, or are worth keeping."""
    solutions = pencil.solve_each(points, pencil.ports)
    return [
        _sample(pencil.residuals, s, pencil.ports, solution, _refiner(pencil, s))
        for s, solution in zip(points, solutions, strict=True)
    ]


def sample_once(pencil: Pencil, points: Sequence[complex], trusted: float = REFINABLE) -> list[Sample]:
    """Sample at points of no further use. Leave out those at which s E - A is singular to rounding."""
    samples, pool = [], pencil.pool
    points = list(dict.fromkeys(points))
    for start in range(0, len(points), pool.group_count):
        batch = points[start : start + pool.group_count]
        singular = pool.prepare(batch)
        batch = [s for s in batch if s not in singular]
        solutions = pencil.solve_each(batch, pencil.ports)
        changes = _changes_by_rounding(pencil, batch, [solution.right for solution in solutions])
        for s, solution, change in zip(batch, solutions, changes, strict=True):
            if change <= trusted:
                samples.append(_sample(pencil.residuals, s, pencil.ports, solution, _refiner(pencil, s)))
            pool.retire(s)
    return samples


def sample_whole(residuals: Residuals, s: complex) -> Sample | None:
    """Sample a system that this process holds whole. Return None if s E - A is singular to rounding."""
    system = residuals.system
    with np.errstate(all="ignore"):
        solve = pivoted_solver(system, s)
        if solve is None:
            return None
        # A random column finds a null vector that B does not excite.
        z = residuals.rows.noise()
        if not change_by_rounding(residuals, s, z, solve(TwoSided.one_side(z)).right, solve) <= FIRST_ORDER:
            return None
        ports = TwoSided.of(system.B, system.C.T)
        sample = _sample(residuals, s, ports, solve(ports), solve)
    return sample if np.isfinite(sample.noise).all() else None


def change_by_rounding(residuals: Residuals, s: complex, B: np.ndarray, x: np.ndarray, solve: Solve) -> float:
    """Return how far rounding, of the entries and in the solve, moves the solution x, relative to its size.

    Unlike a condition number, this hardly depends on the units of the equations and the states.
    """
    return _relative(residuals.rows, solve(_doubt(residuals, s, B, x)).right, x)


def _changes_by_rounding(pencil: Pencil, points: Sequence[complex], states: list[np.ndarray]) -> list[float]:
    """The same for the responses to B at several points, which the groups solve for at once."""
    if pencil.hints.iterative:
        return [0.0] * len(points)
    doubts = [_doubt(pencil.residuals, s, pencil.ports.right, x) for s, x in zip(points, states, strict=True)]
    changes = pencil.solve_each(points, doubts)
    return [_relative(pencil.rows, change.right, x) for change, x in zip(changes, states, strict=True)]


def _doubt(residuals: Residuals, s: complex, B: np.ndarray, x: np.ndarray) -> TwoSided:
    sizes = abs(residuals(s, B, x)) + residuals.rounding(s, x)
    return TwoSided.one_side(sizes * residuals.rows.noise(seed=1))


def _relative(rows: Rows, change: np.ndarray, x: np.ndarray) -> float:
    sizes = column_norms(rows, x)
    return float((column_norms(rows, change) / np.where(sizes, sizes, 1)).max())


def _refiner(pencil: Pencil, s: complex) -> Solve | None:
    """An iterative solve is too dear to repeat, and its residual counts in the noise."""
    return None if pencil.hints.iterative else partial(pencil.solve, s)


def _sample(
    residuals: Residuals, s: complex, ports: TwoSided, solution: TwoSided, solve: Solve | None
) -> Sample:
    """Refine with residuals in extended precision, if the noise is above what every bound leaves out."""
    rows, C, (x, y) = residuals.rows, ports.left.T, solution.sides

    def weighted(sizes: np.ndarray) -> np.ndarray:
        return _MARGIN * rows.inner(abs(y), sizes)

    sensitivity = weighted(residuals.rounding(s, x)) + EPS * rows.ranks.sum(abs(C) @ abs(x))

    def corrected(x: np.ndarray, precision: float) -> tuple[Sample, np.ndarray]:
        """The adjoint solution turns the residual into a correction, and into an estimate of the error."""
        residual = residuals(s, ports.right, x).astype(y.dtype)
        value = sum(rows.ranks.collect(C @ x + y.T @ residual)).astype(y.dtype)  # type: ignore[union-attr]
        noise = weighted(abs(residual)) + precision / EPS * sensitivity + EPS * abs(value)
        return Sample(s, value, noise, sensitivity), residual

    def is_good(sample: Sample) -> bool:
        return np.linalg.norm(sample.noise) <= RELATIVE_ALLOWANCE * np.linalg.norm(sample.value)

    best, _ = corrected(x, EPS)
    if solve is None or is_good(best):
        return best
    x = x.astype(np.result_type(x, np.longdouble))
    best, residual = corrected(x, _EXTENDED_EPS)
    for _ in range(_REFINEMENTS):
        if is_good(best):
            break
        x += solve(TwoSided.one_side(residual)).right
        sample, residual = corrected(x, _EXTENDED_EPS)
        before, best = np.linalg.norm(best.noise), min(sample, best, key=lambda it: np.linalg.norm(it.noise))
        if not np.linalg.norm(sample.noise) < before / 4:
            break
    return best
