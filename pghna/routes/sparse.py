"""The sparse route of section 4.2: spectral projectors and low-rank ADI, on all ranks."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pghna.checkpoint.adi_state import AdiCheckpoints, SparseSplit
from pghna.checks import selfcheck
from pghna.checks.parts import Parts
from pghna.checks.points import sample_sharp_shifts, sample_spectrum
from pghna.checks.samples import Sample, sample_held
from pghna.gramians.convergence import Assessment, Wanted
from pghna.gramians.iteration import Iteration, NotConverged
from pghna.gramians.shifts import likely_shifts
from pghna.options import Options
from pghna.pencil.pencil import Pencil
from pghna.pencil.two_sided import Projector
from pghna.progress import Progress
from pghna.routes.protocol import Spectrum
from pghna.split.sparse import separation
from pghna.split.sparse.near_zero import factor_lower, factor_near_zero
from pghna.split.sparse.projectors import automatic, fastest_pole
from pghna.split.sparse.stability import UNCONFIRMED, StabilityCheck
from pghna.split.sparse.unstable import Deflation
from pghna.split.sparse.zero_poles import ports_without_zero_poles, slowest_beside_zero

_HELD_SAMPLES = 4  # at ADI's shifts, for a solve each
_CHECK_SHARE = 0.1  # of ADI's modelled time, for samples that need a factorization of their own
_CHECK_SECONDS = 0.1  # that such samples may always take
_PROBE_STEPS = 150  # or twice ADI's own: a random column excites more poles than the ports do
_SPARE_ORDERS, _SPARE_STEPS = 2, 1.5  # times those asked for, and those taken: what a checkpoint is to serve
_SECOND_CHANCES = 2  # each lowers the residual by four digits, so a third would meet rounding


class SparseRoute:
    name = "sparse"

    def __init__(
        self, pencil: Pencil, options: Options, checkpoints: AdiCheckpoints, progress: Progress
    ) -> None:
        self._pencil, self._options, self._progress = pencil, options, progress
        self._checkpoints, self._is_slowest_rough = checkpoints, False
        with progress.stage("split"):
            self._given = given = separation.given_projector(pencil, options.projector)
            saved = checkpoints.load()
            self._split = saved.sparse_split(progress) if saved else self._split_model(given)
            found, deflation, pole_range, _ = self._split
            self._project = given or automatic(pencil, found.split)
            self.iteration = Iteration(pencil, found.ports, self._project, deflation, pole_range, progress)
            self.iteration.has_fallback = options.route == "auto" and not (given or pencil.hints.iterative)
            if saved:
                saved.restore(self.iteration)
        self._resumed_at = self.iteration.adi.steps

    def take_as_stable(self, method: str) -> None:
        """Spare the probe where another route has shown that no pole lies to the right of those near zero."""
        self._split.stability.method = self._split.stability.method or method

    def parts(self, wanted: Wanted) -> Parts:
        for _ in range(_SECOND_CHANCES):
            try:
                return self._checked_parts(wanted)
            except selfcheck.Mismatch:
                self._progress.say("the self-check found a mismatch, so ADI goes on")
                self.iteration.demand_more()
        return self._checked_parts(wanted)

    def facts(self) -> dict[str, Any]:
        adi = self.iteration.adi
        return {
            "index": self._split.separation.split.index,
            "adi_steps": adi.steps,
            "adi_residuals": [[int(steps), float(right), float(left)] for steps, right, left in adi.history],
            "resumed_at_step": self._resumed_at,
            "stability": self._split.stability.method,
        }

    def spectrum(self) -> Spectrum:
        found, deflation, (slowest, fastest), stability = self._split
        with self._progress.stage("check"):
            stability.decide(self.iteration, self._options.max_steps // 2)
            if self._is_slowest_rough:
                slowest = deflation.clear_slowest()
        is_settled = stability.method != UNCONFIRMED
        split = found.split._replace(s=found.split.s or separation.ABOVE_SPECTRUM * fastest)
        unstable = np.linalg.eigvals(deflation.A)
        moduli = np.append([slowest, fastest_pole(self._pencil, split)], abs(unstable))
        return Spectrum(moduli, unstable, len(found.polynomial.coefficients) - 1, is_settled)

    def bases(self) -> tuple[np.ndarray, np.ndarray]:
        return self._in_users_units(self._balanced.left, self._balanced.right)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        factors, (equations, states, _) = self.iteration.adi.factors, self._pencil.scaling
        return self._in_users_units(
            factors.row_space(factors.L, equations), factors.row_space(factors.R, states)
        )

    def _split_model(self, given: Projector | None) -> SparseSplit:
        pencil, pool = self._pencil, self._pencil.pool
        self._progress.say("sparse route: splitting off the infinite part and looking for unstable poles")
        fastest, first = pencil.fastest_rate(), separation.first_point(pencil, self._options.projector)
        idle = max(pool.group_count, 2) - 1  # groups, while the first factors next to zero
        likely = likely_shifts(fastest, pencil.rows.n ** (1 / pencil.structure.dimension), idle - bool(first))
        lowest_shift = factor_near_zero(pencil, *filter(None, [first, *likely]))
        deflation = Deflation(pencil, lowest_shift, self._progress)
        stability = StabilityCheck(pencil, deflation)
        if slowest := stability.slowest_if_stable():
            near_zero, self._is_slowest_rough = sample_held(pencil, [lowest_shift]), True
        else:
            slowest, near_zero = self._search_near_zero(deflation)
        pencil, lowest_shift = self._pencil, deflation.lowest_shift
        stability.count_at_lowest_shift()
        found = separation.separate(pencil, lowest_shift, first, given)
        pool.retire(lowest_shift)
        found.samples.extend(near_zero)
        if found.split.power == 0 or given:
            pool.retire(found.split.s)
        return SparseSplit(found, deflation, (min(slowest, fastest), fastest), stability)

    def _search_near_zero(self, deflation: Deflation) -> tuple[float, list[Sample]]:
        """Set aside the slow poles that are not stable. Return the size of the next, and G beside zero."""
        if ports := ports_without_zero_poles(self._pencil, deflation.lowest_shift):
            self._pencil = deflation.pencil = self._pencil.with_ports(ports)
        pencil, samples = self._pencil, sample_held(self._pencil, [deflation.lowest_shift])
        if ports:
            return slowest_beside_zero(pencil, deflation.lowest_shift), samples
        while lower := factor_lower(pencil, deflation.lowest_shift, slowest := deflation.clear_slowest()):
            deflation.lowest_shift = lower
            samples += sample_held(pencil, [lower])
        return slowest, samples

    def _checked_parts(self, wanted: Wanted) -> Parts:
        iteration, (found, deflation, *_) = self.iteration, self._split
        with self._progress.stage("gramians"):
            state = self._converge(wanted)
            self._balanced = state.balanced
        with self._progress.stage("check"):
            parts = Parts(state.balanced, deflation.part(), found.polynomial, state.allowance, found.samples)
            self._sample(parts, self._pencil)
            self._checkpoints.save_if_changed(self._split, iteration)
            return self._pencil.ranks.on_root(
                lambda: selfcheck.confirmed(parts, state.smallest, self._pencil.system.D)
            )

    def _converge(self, wanted: Wanted) -> Assessment:
        iteration, before = self.iteration, self.iteration.adi.steps
        converge = partial(
            iteration.converge, after_step=partial(self._checkpoints.after_step, self._split, iteration)
        )
        state = converge(wanted, self._options.max_steps)
        with self._progress.stage("check"):
            most = min(max(_PROBE_STEPS, 2 * iteration.adi.steps), self._options.max_steps)
            has_restarted = self._split.stability.decide(iteration, most)
        if has_restarted:
            state = converge(wanted, self._options.max_steps)
        if not self._options.checkpoint or iteration.adi.steps == before:
            return state
        # A few more steps now, with factorizations at hand, let the checkpoint serve higher orders with none.
        with suppress(NotConverged), self._pencil.ranks.together():
            converge(lambda hsv: _SPARE_ORDERS * (wanted(hsv) + 1), int(_SPARE_STEPS * iteration.adi.steps))
        return converge(wanted, iteration.adi.steps + self._options.max_steps)

    def _sample(self, parts: Parts, pencil: Pencil) -> None:
        """Sample within the spectrum. That is done once, since the samples serve any later order too."""
        pool, costs = pencil.pool, pencil.costs
        used = self.iteration.adi.shifts
        if any(sample.s in used for sample in parts.samples):
            return
        held = sorted((s for s in pool.held if s in used), key=abs) or used[-1:]
        spent = costs.factor * pool.factorizations + costs.step * pool.solves
        parts.samples.extend(sample_held(pencil, held[:: -(-len(held) // _HELD_SAMPLES) or 1]))
        parts.samples.extend(sample_spectrum(pencil, parts, _CHECK_SECONDS + _CHECK_SHARE * spent))
        parts.samples.extend(sample_sharp_shifts(pencil, self.iteration.probe_shifts))

    def _in_users_units(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, (equations, states, _) = self.iteration.adi.factors, self._pencil.scaling
        L, R = factors.combined(factors.L, left), factors.combined(factors.R, right)
        return equations[:, None] * L, states[:, None] * R
