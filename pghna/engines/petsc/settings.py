"""The user's PETSc options, laid over pghna's defaults for as long as an object is being set up."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pghna.engines.petsc.runtime import library, petsc


class Settings:
    """``unused`` holds the names of the user's options that PETSc has not read so far."""

    def __init__(self, prefix: str, options: Mapping[str, Any]) -> None:
        self.prefix = prefix
        self._options = {key.lstrip("-"): value for key, value in options.items()}
        self.unused = set(self._options)

    def chosen(self, *keys: str) -> bool:
        """Return whether the user has set any of these options, here or in PETSc's database."""
        return any(key in self._options or petsc().Options(self.prefix).hasName(key) for key in keys)

    def value(self, key: str, default: str) -> Any:
        return self._options.get(key) or petsc().Options(self.prefix).getString(key, default)

    @contextmanager
    def over(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Put the options into PETSc's global database, and leave it as it was."""
        self._note_used()  # by an enclosing call, whose marks are about to be lost
        database = petsc().Options(self.prefix)
        wanted = {key: value for key, value in defaults.items() if not database.hasName(key)} | self._options
        earlier = {key: database.getString(key) for key in wanted if database.hasName(key)}
        try:
            for key, value in wanted.items():
                database.delValue(key)  # looking it up has marked it as used
                database.setValue(key, value)
            yield
        finally:
            self._note_used()
            for key in wanted:
                database.delValue(key)
            for key, value in earlier.items():
                database.setValue(key, value)

    def _note_used(self) -> None:
        self.unused = {key for key in self.unused if not _was_used(self.prefix + key)}


def _was_used(name: str) -> bool:
    used = ctypes.c_int()
    library().PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
