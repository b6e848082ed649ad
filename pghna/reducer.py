"""The public entry points: ``reduce`` for one model, and ``Reducer`` for several from the same Gramians."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

import pghna
from pghna.approximation.algorithm import ghna
from pghna.approximation.band import check_goal
from pghna.approximation.discrete import in_discrete_time
from pghna.approximation.field import Field, fit_field
from pghna.approximation.initial import InitialStates, of_inputs
from pghna.approximation.orders import remarks
from pghna.approximation.passive import check_square, passivity_of
from pghna.checkpoint.restricted import SavedGauges, checkpoint_of
from pghna.checks.parts import Parts
from pghna.dense.passivity import Passivity
from pghna.elimination.gauge import gauged
from pghna.elimination.preparation import simplified
from pghna.elimination.restriction import Restriction
from pghna.engines.protocol import Engine
from pghna.errors import InputError, SingularPencil
from pghna.krylov.natural_modes import Vibration, vibration
from pghna.model.bilinear import in_continuous_time, with_warped_band
from pghna.model.initial import own_states
from pghna.model.preparation import prepared
from pghna.model.system import System, port_names, rows_of
from pghna.options import Goal, Options, check_count
from pghna.parallel.memory import peak_bytes
from pghna.pencil.pencil import engine_for
from pghna.pencil.structure import Structure
from pghna.progress import Progress
from pghna.reduced import ReducedModel, check_pair
from pghna.routes.choice import Routes
from pghna.routes.protocol import Accuracy, Route, Spectrum

T = TypeVar("T")

REPORT_FORMAT = 1


class Reducer:
    """Keeps a model's Gramian factors and factorizations, so that a second order costs little.

    Every call is collective over the system's ranks, and gives all of them the result or the error.
    Use it in a ``with`` block, or call ``close``. ``system`` is a System, or a model of python-control,
    scipy.signal or pyMOR.

    - ``engine``: "petsc", "scipy", or "auto" for PETSc where it is installed.
    - ``route``: "sparse", "dense", "krylov", or "auto" to choose one and fall back on the others.
    - ``shift``: reduce the model with A - shift E for its A, whose transfer function is G(s + shift).
    - ``projector``: "auto", "stokes", or a function ``(block, transposed)`` that returns this rank's rows of
      P_l block, or of P_rᵀ block if ``transposed``.
    - ``solver``: "direct", "iterative", or "auto" for direct where the factors fit.
    - ``groups``: how many groups of ranks work on different shifts at once.
    - ``memory``: the gigabytes that a rank may use, if not its share of what is free.
    - ``max_steps``: the ADI steps after which the sparse route fails.
    - ``options_prefix`` and ``petsc_options``: for PETSc's solvers. The dict's keys take no prefix.
    - ``checkpoint``: a folder to save in and resume from, every ``checkpoint_every`` steps or ten minutes.
    - ``initial``: states, a column for each, from which the reduced model is to start too. Give them whole
      on the root, or this rank's rows. Their images are the result's ``X0``.
    - ``band``: the (low, high) to which errors and tolerances refer, in rad/s, or with ``hz`` in Hz.
    - ``rayleigh``: (α, β), to add α M + β K to the damping of a second-order model.
    - ``damping``: the damping ratio of every mode, for a second-order model with no damping matrix.
    """

    _parts: Parts  # what the last call made of the model
    _last: ReducedModel | None = None
    _initial: InitialStates | None = None

    def __init__(
        self,
        system: Any,
        *,
        engine: str = "auto",
        route: str = "auto",
        shift: float = 0.0,
        projector: str | Callable[[np.ndarray, bool], np.ndarray] = "auto",
        solver: str = "auto",
        groups: int | None = None,
        memory: float | None = None,
        max_steps: int = Options.max_steps,
        options_prefix: str = Options.options_prefix,
        petsc_options: Mapping[str, Any] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: int | None = None,
        band: tuple[float, float] | None = None,
        hz: bool = False,
        rayleigh: tuple[float, float] | None = None,
        damping: float | None = None,
        initial: Any = None,
    ) -> None:
        options = Options(
            engine=engine,
            route=route,
            shift=shift,
            projector=projector,
            solver=solver,
            groups=groups,
            memory=memory,
            max_steps=max_steps,
            options_prefix=options_prefix,
            petsc_options=dict(petsc_options or {}),
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            band=band,
            hz=hz,
            rayleigh=rayleigh,
            damping=damping,
        )
        self._open(system, options, None, initial)

    def reduce(
        self,
        order: int | None = None,
        *,
        tol: float | None = None,
        rtol: float | None = None,
        method: str = "hna",
        feedthrough: str = "paper",
    ) -> ReducedModel:
        """Return the model with ``order`` stable states, or the smallest whose bound meets a tolerance.

        ``tol`` is absolute, and ``rtol`` is relative to the H∞ norm of the stable proper part. ``method`` is
        "hna" or "bt". ``feedthrough`` is "paper", "glover", "best" of those two, "dc" to match G(0), or
        "passive" for the paper's plus the least that makes the model passive.
        """
        goal = Goal(order=order, tol=tol, rtol=rtol, method=method, feedthrough=feedthrough)
        ranks = self._ranks
        ranks.require_same("goals", vars(goal))
        if feedthrough == "passive":
            check_square(*self._full_model.D.shape)
        check_goal(goal, self._options.angular_band)
        self._routes.require_damping()
        model, Ts = self._approximation(goal), self._full_model.Ts
        if self._initial and (stricter := ranks.on_root(partial(self._initial.stricter_goal, goal, model))):
            model = self._approximation(stricter)
        if Ts:
            model = ranks.on_root(partial(in_discrete_time, model, Ts))
        if self._initial:
            model = self._initial.parted(model)
        heading: dict[str, Any] = {"format": REPORT_FORMAT, "method": method, "feedthrough": feedthrough}
        with ranks.together():
            report = heading | model.report | facts_of(self)
            report["notes"] += model.report["notes"] + remarks(goal, self._parts, report["proper_order"])
        self._last = replace(model, report=report, **port_names(system_of(self)))
        return self._last

    def field(self, rom: ReducedModel | None = None) -> Field:
        """Return this rank's rows of F and F0, with x ≈ F x_r + F0 u, and their estimated relative error.

        x_r is the state of ``rom``, by default the last result of ``reduce``, whatever its method.
        """
        self._route()
        if (rom := rom or self._last) is None:
            raise InputError("there is no reduced model to fit the field to: call reduce first")
        check_pair(self._full_model, rom)
        self._routes.release()
        return fit_field(rom, self._full_model, self._initial, self._options, self._progress)

    def hsv(self, count: int = 10) -> np.ndarray:
        """Return the largest Hankel singular values of the stable part; fewer if the others are zero."""
        self._ranks.require_same("counts", [count])
        check_count("count", count, least=1)
        self._routes.require_damping()
        self._parts = self._attempt(lambda route: route.parts(Accuracy(order=count - 1)))
        return self._parts.balanced.hsv[:count].copy()

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's rows of L and R, where the Gramians are about L Lᵀ and R Rᵀ."""
        with self._ranks.together():
            return self._for_users_states(*self._projecting_route().factors())

    def bases(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's rows of W and T. Their first r columns project onto the balanced truncation."""
        with self._ranks.together():
            return self._for_users_states(*self._projecting_route().bases())

    def close(self) -> None:
        """Release the PETSc objects and sub-communicators."""
        self._routes.close()
        self._cleanup.close()

    def __enter__(self) -> Reducer:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, model: Any, options: Options, progress: Progress | None, initial: Any) -> None:
        self._full_model = prepared(model, options)
        self._options, self._ranks = options, rows_of(self._full_model).ranks
        self._ranks.require_same("options", vars(options))
        self._progress = progress or Progress(self._ranks)
        with self._progress.stage("prepare"):
            if self._ranks.any(initial is not None):
                self._initial = InitialStates(
                    self._full_model, own_states(rows_of(self._full_model), initial), options
                )
            system = in_continuous_time(self._initial.extended if self._initial else self._full_model)
            engine = engine_for(system, options)
            gauges = SavedGauges(options.checkpoint, system) if options.checkpoint else None
            restriction = simplified(system, engine, options, gauges=gauges)
        self._start(restriction, engine)

    def _start(self, restriction: Restriction, engine: Engine) -> None:
        self._restriction = restriction
        system, options, folder = restriction.system, self._options, self._options.checkpoint
        with ExitStack() as cleanup:
            with self._progress.stage("prepare"):
                settings = {"shift": float(options.shift)}
                self._store = checkpoint_of(folder, restriction, settings) if folder else None
                warped = with_warped_band(options, self._full_model.Ts)
                self._cleanup = cleanup.enter_context(ExitStack())  # which the routes add to as they go
                self._routes = Routes(system, engine, warped, self._store, self._progress, self._cleanup)
            cleanup.pop_all()

    def _approximation(self, goal: Goal) -> ReducedModel:
        ranks, progress = self._ranks, self._progress
        model, self._parts = self._attempt(
            lambda route: ghna(route, self._restriction, goal, ranks, progress)
        )
        return model

    def _attempt(self, work: Callable[[Route], T]) -> T:
        """Only a factorization shows that the pencil is singular. Then start again with a gauge."""
        try:
            return self._routes.attempt(work)
        except SingularPencil:
            self._routes.release()
            engine = self._routes.engine
            with self._progress.stage("prepare"):
                restriction = gauged(self._restriction, engine)
            if restriction is None:
                raise
        self.close()
        self._start(restriction, engine)
        return self._routes.attempt(work)

    def _for_users_states(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._restriction.users_equations(left), self._restriction.users_states(right)

    def _projecting_route(self) -> Route:
        if self._full_model.Ts:
            raise InputError(
                "a discrete model is reduced through its image in continuous time, so the bases and factors "
                "are not its own: use --save-field for its states"
            )
        return self._route()

    def _route(self) -> Route:
        if self._routes.current is None:
            raise InputError(
                "this reducer holds no Gramians: call reduce or hsv first, and before closing it"
            )
        return self._routes.current


def reduce(
    system: Any,
    order: int | None = None,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    method: str = "hna",
    feedthrough: str = "paper",
    **options: Any,
) -> ReducedModel:
    """Return one reduced model. The arguments are those of ``Reducer.reduce``, and then of ``Reducer``."""
    goal: dict[str, Any] = {
        "order": order,
        "tol": tol,
        "rtol": rtol,
        "method": method,
        "feedthrough": feedthrough,
    }
    Goal(**goal)  # refuses before any work
    with Reducer(system, **options) as reducer:
        return reducer.reduce(**goal)


# What the command needs of a Reducer, beyond its public methods.


def open_reducer(model: Any, options: Options, progress: Progress, initial: Any = None) -> Reducer:
    """Return a Reducer whose report also counts the stages that ``progress`` has timed already."""
    reducer = Reducer.__new__(Reducer)
    reducer._open(model, options, progress, initial)
    return reducer


def system_of(reducer: Reducer) -> System:
    """Return the model with its shift, and with all of the user's states."""
    return reducer._full_model


def feedthrough_of(reducer: Reducer) -> np.ndarray:
    """Return the D that belongs to the parts."""
    return reducer._restriction.system.D[:, : reducer._full_model.inputs]


def passivity_of_model(reducer: Reducer) -> Passivity | None:
    """Test a square model, if the route has split it exactly."""
    system, route = reducer._restriction.system, reducer._route()
    if system.inputs != system.outputs or route.name != "dense" or reducer._options.band:
        return None
    parts = route.parts(Accuracy(order=0))
    found = reducer._ranks.on_root(lambda: passivity_of(parts.balanced.system, parts, system.D))
    return found._replace(rounding=found.rounding + parts.allowance)


def structure_of(reducer: Reducer) -> Structure:
    return reducer._routes.pencil.structure


def vibration_of(reducer: Reducer) -> Vibration | None:
    """Describe a second-order model at its own size."""
    model, routes = reducer._routes.second_order, reducer._routes
    with reducer._ranks.together():
        return model and vibration(model, routes.engine, reducer._options.damping or 0.0)


def parts_of(reducer: Reducer) -> Parts:
    return of_inputs(reducer._parts, reducer._full_model.inputs)


def spectrum_of(reducer: Reducer) -> Spectrum:
    return reducer._attempt(lambda route: route.spectrum())


def facts_of(reducer: Reducer) -> dict[str, Any]:
    """Return the keys of the report that say what ran."""
    system, engine, options = system_of(reducer), reducer._routes.engine, reducer._options
    shift = options.shift
    notes = [*system.notes, *reducer._restriction.notes, *(reducer._store.notes if reducer._store else [])]
    if reducer._store and reducer._route().name == "dense":
        notes.append("the dense route has no steps to save, so no checkpoint was written")
    if unused := set.intersection(*reducer._ranks.collect(engine.unused_options())):
        notes.append(
            f"no solver of this run read the PETSc option {', '.join(sorted(unused))}: "
            "check its spelling, and that it belongs to the solver in use"
        )
    if shift and system.Ts:
        radius = np.exp(shift * system.Ts)
        notes.append(
            f"the result approximates G({radius:.12g} z); so for the model as given, the bound holds on the "
            "circle of that radius and not on the unit circle"
        )
    elif shift:
        notes.append(
            f"the result approximates G(s + {shift:g}), the model with A - {shift:g} E; so for the model "
            f"as given, the bound holds on the line Re s = {shift:g} and not on the imaginary axis"
        )
    return {
        "format": REPORT_FORMAT,
        "version": pghna.__version__,
        "engine": engine.name,
        "ranks": reducer._ranks.size,
        "full_order": system.n,
        "shift": float(shift),
        "Ts": system.Ts,
        "band": options.angular_band and list(options.angular_band),
        "rayleigh": None if options.rayleigh is None else [float(value) for value in options.rayleigh],
        "damping": None if options.damping is None else float(options.damping),
        "route": reducer._route().name,
        "route_reason": reducer._routes.reason,
        "krylov_steps": 0,
        **reducer._route().facts(),
        **reducer._routes.solver_counts(),
        "peak_memory": reducer._ranks.collect(peak_bytes()),
        "seconds": reducer._progress.take_seconds(),
        "notes": notes,
    }
