"""The store: the one place that keeps what was computed from a scan, so that it can be reused.

Later repetitions reuse the weights, the model and the maps of earlier ones, and a fit that was made
ahead of time is found here when its volume is finished. The store only ever saves time. Whatever it
has dropped is computed again, with the same result.

Small tables that depend on sizes alone, such as the phase factors of an FFT, are not kept here.
They use `functools.lru_cache`.
"""

import itertools
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

Value = TypeVar("Value")

_BUDGET_BYTES = 2**30
"""Room for the weights and maps of every slice of a clinical series, several times over."""
_MOST_KEYS_PER_OWNER = 16
"""Enough for a lattice that shifts with each repetition. A mask that never recurs would otherwise
fill the whole budget with weights that nobody asks for again."""


@dataclass(eq=False)
class _Entry:
    """A value, or the place for one that some thread is computing."""

    computing: threading.Lock = field(default_factory=threading.Lock)
    is_ready: bool = False
    value: Any = None
    nbytes: int = 0
    last_use: int = 0


class Store:
    """Values under explicit keys, within one memory budget. Threads may share it.

    Each value has an owner, which is the object that it was computed from. The value is dropped as
    soon as nothing else uses its owner, so a scan leaves nothing behind. Neither the value nor its
    key may refer to the owner, since that would keep the owner alive.
    """

    def __init__(self, budget_bytes: int) -> None:
        self.budget_bytes = budget_bytes
        self._lock = threading.Lock()
        self._entries: WeakKeyDictionary[object, dict[Hashable, _Entry]] = WeakKeyDictionary()
        self._uses = itertools.count()
        self._at_most_bytes = 0
        """What is held, or more: an owner that goes away does not say so."""

    def get(
        self,
        owner: object,
        key: Hashable,
        compute: Callable[[], Value],
        nbytes: Callable[[Value], int] = lambda _: 0,
    ) -> Value:
        """Return the stored value, or compute and store it.

        If another thread is computing the same value, this waits for its result. A failure is
        raised, and is not stored.

        Args:
            owner: The object that the value is computed from. It must compare by identity.
            key: The name of the value, and everything else that it depends on.
            compute: Computes the value.
            nbytes: Gives the memory that a value takes, if that is worth counting.
        """
        entry = self._entry(owner, key)
        with entry.computing:
            if not entry.is_ready:
                entry.value = compute()
                entry.nbytes, entry.is_ready = nbytes(entry.value), True
                self._keep_to_budget(entry.nbytes)
        return entry.value

    def has(self, owner: object, key: Hashable) -> bool:
        """Say whether `get` would return at once."""
        with self._lock:
            entry = self._entries.get(owner, {}).get(key)
        return entry is not None and entry.is_ready

    def _entry(self, owner: object, key: Hashable) -> _Entry:
        with self._lock:
            entries = self._entries.setdefault(owner, {})
            entry = entries.pop(key, None) or _Entry()
            entry.last_use = next(self._uses)
            entries[key] = entry  # The least recently used key is thus always the first.
            if len(entries) > _MOST_KEYS_PER_OWNER:
                del entries[next(iter(entries))]
        return entry

    def _keep_to_budget(self, added_bytes: int) -> None:
        """Drop the least recently used values until the rest fit."""
        with self._lock:
            self._at_most_bytes += added_bytes
            if self._at_most_bytes <= self.budget_bytes:
                return
            held = [
                (entry, key, entries)
                for entries in list(self._entries.values())
                for key, entry in entries.items()
                if entry.nbytes
            ]
            self._at_most_bytes = sum(entry.nbytes for entry, _, _ in held)
            for entry, key, entries in sorted(held, key=lambda found: found[0].last_use):
                if self._at_most_bytes <= self.budget_bytes:
                    break
                del entries[key]
                self._at_most_bytes -= entry.nbytes


STORE = Store(_BUDGET_BYTES)
"""The store of this process. Scans that run at the same time share its budget."""
