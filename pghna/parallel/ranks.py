"""Collective operations that survive a failure on any one rank.

Every collective starts with ``check_errors``. A rank that raises inside ``together()`` joins the others' next
check with its error, so that all ranks raise it instead of waiting for each other. Collective clean-up
therefore belongs outside ``together()``, and so does any ``except`` that carries on.
"""

from __future__ import annotations

import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np

from pghna.errors import InputError, ReductionError
from pghna.parallel import signals
from pghna.parallel.launch import SEPARATE_JOBS

T = TypeVar("T")

# A waiting rank offers its core to others, but stays awake: a virtual machine is slow to give a core back.
_AWAKE_SECONDS = 3.0
_NAP, _LONGEST_NAP = 0.002, 0.05  # of the time waited, after that; and in seconds
_offer_core = getattr(os, "sched_yield", lambda: None)
_LARGEST_COUNT = 2**31 - 1  # MPI's counts and offsets are C ints


class Ranks:
    """An mpi4py communicator, or this process alone (which needs no MPI) when ``comm`` is None."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @contextmanager
    def together(self, timeout: float | None = None) -> Iterator[None]:
        """Raise on every rank if the body raises on any.

        ``timeout`` is for bodies that call a collective of another library, where the other ranks may
        never reach a check: a failed rank aborts the job after waiting that many seconds.
        """
        handled_outside = sys.exc_info()[1]
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if self.size == 1 or self._is_known(error, handled_outside):
                raise
            self.check_errors(error, timeout)
        else:
            self.check_errors()

    def check_errors(self, error: BaseException | None = None, timeout: float | None = None) -> None:
        """Wait for all ranks, and raise the error of the lowest one that has failed."""
        self._maxima([], error, timeout)

    def _maxima(
        self, values: list[float], error: BaseException | None = None, timeout: float | None = None
    ) -> list[float]:
        """Check for errors, and find the largest of each of at most two values in the same message."""
        if self.size == 1:
            return values
        from mpi4py import MPI

        error = error or signals.take_error()
        message = np.zeros(3)  # of one length, since a failed rank does not know which call it joins
        message[: 1 + len(values)] = -self.size if error is None else -self.rank, *values
        request = self.comm.Iallreduce(MPI.IN_PLACE, message, op=MPI.MAX)
        started = time.monotonic()
        while not request.Test():
            waited = time.monotonic() - started
            if timeout is not None and waited > timeout:
                print(f"pghna: error: rank {self.rank} failed alone: {error}", file=sys.stderr, flush=True)
                self.comm.Abort(1)
            if waited > _AWAKE_SECONDS:
                time.sleep(min(_NAP * waited, _LONGEST_NAP))
            else:
                _offer_core()
        failed = -int(message[0])
        if failed == self.size:
            return message[1 : 1 + len(values)].tolist()
        shared: Any = self.comm.bcast(_portable(error) if self.rank == failed else None, root=failed)
        shared = error if self.rank == failed else shared
        shared._known_to = self.comm
        raise shared

    def _is_known(self, error: BaseException | None, older: BaseException | None) -> bool:
        """Say whether a check has announced this error, or one that it rewords."""
        while error is not None and error is not older:
            if getattr(error, "_known_to", None) is self.comm:
                return True
            error = error.__context__
        return False

    def on_root(self, work: Callable[[], T]) -> T:
        """Run ``work`` on the root alone, and give every rank its result or its error."""
        with self.together():
            result = work() if self.is_root else None
        return result if self.size == 1 else self.comm.bcast(result)  # type: ignore[return-value]

    def collect(self, value: T) -> list[T]:
        """Return each rank's small Python value, in rank order."""
        self.check_errors()
        return [value] if self.size == 1 else self.comm.allgather(value)

    def sum(self, values: Any) -> np.ndarray:
        """Add an array over the ranks. All get the same bits, so that they all branch alike."""
        total = np.array(values, order="C")
        if self.size > 1:
            self.check_errors()
            self.comm.Reduce(total.copy(), total)
            self.comm.Bcast(total)
        return total

    def max(self, value: float) -> float:
        largest, is_nan = self._maxima([float(value), math.isnan(value)])  # MPI may drop a NaN
        return math.nan if is_nan else largest

    def any(self, flag: object) -> bool:
        return self.max(bool(flag)) > 0

    def require_same(self, what: str, given: Sequence[object] | Mapping[str, object]) -> None:
        """Refuse to go on unless every rank was given the same words, or the same values by name."""
        if self.size == 1:
            return
        with self.together():
            words = [_text(item) for item in (sorted(given.items()) if isinstance(given, Mapping) else given)]
            for on_root, own in zip_longest(self.on_root(lambda: words), words, fillvalue="nothing"):
                if own != on_root:
                    raise self.disagreement(what, f": {on_root} and {own}")

    def disagreement(self, what: str, details: str = "") -> InputError:
        return InputError(
            f"ranks 0 and {self.rank} were given different {what}{details}. The ranks share one job, so give "
            f"all the same; for separate jobs, {SEPARATE_JOBS}, or in Python leave out comm"
        )

    def exchange(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Send ``parts[k]`` to rank k. All parts on all ranks share a dtype and all but the first axis."""
        if self.size == 1:
            return list(parts)
        shape = parts[0].shape[1:]
        width = math.prod(shape)
        outgoing = np.ascontiguousarray(np.concatenate(parts)).ravel()
        sent = np.array([len(part) for part in parts])
        received = np.empty_like(sent)
        self.check_errors()
        self.comm.Alltoall(sent, received)
        incoming = np.empty((received.sum(), *shape), dtype=outgoing.dtype)
        if self.max(max(outgoing.size, incoming.size)) <= _LARGEST_COUNT:
            self.comm.Alltoallv([outgoing, sent * width], [incoming, received * width])
        else:
            self._exchange_in_rounds(outgoing, sent * width, incoming.reshape(-1), received * width)
        return np.split(incoming, np.cumsum(received)[:-1])

    def _exchange_in_rounds(
        self, outgoing: np.ndarray, sent: np.ndarray, incoming: np.ndarray, received: np.ndarray
    ) -> None:
        sources, targets = (
            np.split(outgoing, np.cumsum(sent)[:-1]),
            np.split(incoming, np.cumsum(received)[:-1]),
        )
        most = _LARGEST_COUNT // self.size
        for start in range(0, int(self.max(sent.max())), most):
            pieces = self.exchange([source[start : start + most] for source in sources])
            for target, piece in zip(targets, pieces, strict=True):
                target[start : start + most] = piece


def _text(item: object) -> str:
    """Return what is the same on ranks that were given the same; a function's address is not."""
    if isinstance(item, Mapping):
        return " ".join(sorted(map(_text, item.items())))
    if isinstance(item, tuple):
        return "=".join(map(_text, item))
    return "a function" if callable(item) else str(item)


def _portable(error: BaseException | None) -> BaseException:
    """Return a copy of ``error`` that the other ranks can unpickle."""
    vars(error).pop("_known_to", None)
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return ReductionError(f"{type(error).__name__}: {error}")
