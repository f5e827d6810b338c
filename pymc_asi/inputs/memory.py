"""Refusing a request that can't fit, before any work is done."""

import os

ASSUMED_MEMORY = 16e9


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Allow up to half of the machine's memory, since working copies need the rest."""
    try:
        memory = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):
        memory = ASSUMED_MEMORY
    if n_bytes > memory / 2:
        raise MemoryError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB. {cure}"
        )
