"""`fine_map_loci`: many loci, one task each, to one table."""

import inspect
import time
import zlib
from collections.abc import Mapping, Sized
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from rich.progress import MofNCompleteColumn, Progress

from pymc_asi.checks.notices import collecting, warn
from pymc_asi.checks.options import read_seed, require_between, require_count
from pymc_asi.engine import warm_up
from pymc_asi.finemap.one_locus import fine_map, map_locus
from pymc_asi.fitting.clock import Clock, deferring_interrupts
from pymc_asi.fitting.driver import available_cores
from pymc_asi.fitting.executors import SeparateProcesses
from pymc_asi.fitting.remote import Recipe
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.summaries.sets import find_sets, table_of_sets

COLUMNS = [
    "locus",
    "set",
    "predictors",
    "size",
    "coverage",
    "min_correlation",
    "pips",
    "warning",
    "error",
]
POLL_SECONDS = 0.01
AWAY_AT_ONCE = 256  # Tasks on an executor, whose number of workers can't be asked.
INTERRUPTED = {"error": "The run was interrupted before this locus was done."}


def fine_map_loci(
    loci: Any,
    *,
    executor: Any = None,
    cores: int | None = None,
    coverage: float = 0.95,
    min_correlation: float = 0.5,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fine-map many loci, and return their credible sets.

    Parameters
    ----------
    loci
        A mapping from names to loci, or any iterable of them, which is read as it is needed. A
        locus is (z, ld, n); or a dict of `fine_map`'s arguments; or a function of no arguments
        that returns either, which is called on the worker, so that only it holds the matrix.
    executor
        A Dask client or a `concurrent.futures` executor. By default, threads of this process.
    cores
        The number of those threads.
    coverage, min_correlation
        As for `credible_sets`.
    random_seed
        With a locus's name, it decides that locus's draws, wherever they are made. A locus's own
        `random_seed` comes first.
    progressbar
        Show how many loci are done.
    **options
        Arguments of `fine_map` for every locus, such as `n` or `panel_size`.

    Returns
    -------
    pandas.DataFrame
        A row for each set: `locus`, `set`, the columns of `credible_sets`, and the members' `pips`.
        A locus with no set has one row, of size 0. `warning` holds what `fine_map` would have
        warned of, and `error` why a locus failed or, after Ctrl-C, wasn't done.

    Examples
    --------
    With the names from the example of `fine_map`:

    >>> loci = {"first": (z, ld, 5000), "second": (z[::-1], ld, 5000)}
    >>> asi.fine_map_loci(loci, random_seed=1, progressbar=False)["predictors"].tolist()
    [(5,), (14,)]
    """
    require_count("cores", cores, also=None)
    require_between("coverage", coverage, 0, 1)
    inspect.signature(fine_map).bind_partial(**options)
    seed = read_seed(random_seed)
    threads = cores or available_cores()
    clock = Clock(None)
    waiting = iter(loci.items() if isinstance(loci, Mapping) else enumerate(loci))
    count = len(loci) if isinstance(loci, Sized) else None
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with (
        closing(_Tasks(executor, threads, 2 * threads if count is None else AWAY_AT_ONCE)) as tasks,
        deferring_interrupts(clock),
        Progress(*columns, disable=not progressbar) as bar,
    ):
        task = bar.add_task("Loci", total=count)
        while not clock.cancelled:
            for name, locus in islice(waiting, tasks.free_places):
                entropy = [seed, zlib.crc32(str(name).encode())]
                tasks.add(name, (locus, options, entropy, coverage, min_correlation))
            if not tasks.unfinished:
                break
            tasks.submit()
            time.sleep(POLL_SECONDS)
            bar.advance(task, tasks.collect())
        tasks.wind_up()
    rows = tasks.rows
    if clock.cancelled and count is not None:
        names = loci if isinstance(loci, Mapping) else range(count)
        rows |= {name: [INTERRUPTED] for name in names if name not in rows}
    return _table(rows)


class _Tasks:
    """The loci that have been read, on the user's executor or, if it is lost, on one of ours."""

    def __init__(self, executor: Any, threads: int, at_once: int) -> None:
        self.executor = executor
        self.threads = threads
        self.at_once = at_once
        self.users = executor
        self.rows: dict[Any, list[dict[str, Any]]] = {}
        self.unfinished: dict[Any, tuple[Any, ...]] = {}
        self.futures: dict[Any, Any] = {}
        self.clocks: list[Clock] | None = None  # Of loci on threads, so that Ctrl-C reaches them.
        if executor is None:
            self._use_our_own()

    @property
    def free_places(self) -> int:
        return max(0, self.at_once - len(self.unfinished))

    def add(self, name: Any, order: tuple[Any, ...]) -> None:
        self.unfinished[name] = order
        self.rows[name] = [INTERRUPTED]

    def submit(self) -> None:
        unsent = [name for name in self.unfinished if name not in self.futures]
        for name in unsent[: self.at_once - len(self.futures)]:
            order = Recipe(*self.unfinished[name], self.clocks)
            options = {"pure": False} if hasattr(self.executor, "scatter") else {}
            try:
                self.futures[name] = self.executor.submit(work, order, **options)
            except Exception as error:
                self.futures[name] = Future()
                lost = isinstance(error, RuntimeError | OSError)  # Else it can't send this locus.
                self.futures[name].set_exception(BrokenExecutor(error) if lost else error)

    def collect(self) -> int:
        before = len(self.unfinished)
        loss = None
        for name in [name for name, future in self.futures.items() if future.done()]:
            try:
                self.rows[name] = self.futures.pop(name).result()
            except (Exception, CancelledError, KeyboardInterrupt) as error:
                if self.executor is self.users and isinstance(
                    error, BrokenExecutor | CancelledError
                ):
                    loss = error
                    continue
                self.rows[name] = [_failure(error)]
            del self.unfinished[name]
        if loss is not None:
            warn(f"The executor failed ({loss!r}), so the other loci are done on this machine.")
            self.futures.clear()
            self._use_our_own()
        return before - len(self.unfinished)

    def _use_our_own(self) -> None:
        if isinstance(self.users, ProcessPoolExecutor):
            self.at_once = min(self.threads, getattr(self.users, "_max_workers", 1))
            self.executor = SeparateProcesses(self.users)
        else:
            warm_up()
            self.executor = ThreadPoolExecutor(self.threads)
            self.at_once = 2 * self.threads
            self.clocks = []

    def wind_up(self) -> None:
        """A locus on a thread hands in what it has. One elsewhere is left to itself."""
        self.users = None  # Ctrl-C kills a pool's workers too, which is no cause to start again.
        self.collect()
        self.futures = {name: each for name, each in self.futures.items() if not each.cancel()}
        while self.futures and self.clocks is not None:
            for clock in self.clocks:
                clock.cancel()
            time.sleep(POLL_SECONDS)
            self.collect()

    def close(self) -> None:
        for clock in self.clocks or ():
            clock.cancel()
        if self.clocks is not None or isinstance(self.executor, SeparateProcesses):
            self.executor.shutdown(False, cancel_futures=True)


def _failure(error: BaseException) -> dict[str, Any]:
    return {"error": f"{type(error).__name__}: {error}"}


def _table(rows: dict[Any, list[dict[str, Any]]]) -> pd.DataFrame:
    blank = {"predictors": (), "pips": (), "size": 0, "warning": "", "error": ""}
    table = pd.DataFrame(
        [blank | row | {"locus": name} for name in rows for row in rows[name]], columns=COLUMNS
    )
    for column, what in (("error", "have no answer"), ("warning", "came with a warning")):
        if count := table.loc[table[column] != "", "locus"].nunique():
            warn(f"{count} of {len(rows)} loci {what}: see the column {column!r}.")
    return table.astype({"set": "Int64"})


def work(order: Recipe) -> list[dict[str, Any]]:
    """One locus, on one thread."""
    locus, options, entropy, coverage, min_correlation, clocks = order.arguments
    with collecting() as messages:
        try:
            selection = Selection(
                _mapped(locus() if callable(locus) else locus, options, entropy, clocks)
            )
            found = find_sets(selection, coverage, min_correlation)
        except Exception as error:
            return [_failure(error)]
    warning = {"warning": " ".join([*messages, *(text for text, _ in selection.complaints())])}
    rows = table_of_sets(selection, found).reset_index().to_dict("records")
    pips = [tuple(selection.pip[each.members].tolist()) for each in found]
    return [row | warning | {"pips": own} for row, own in zip(rows, pips, strict=True)] or [warning]


def _mapped(
    locus: Any, options: dict[str, Any], entropy: list[int], clocks: list[Clock] | None
) -> Any:
    if not isinstance(locus, Mapping):
        items = tuple(locus)
        if len(items) > 3:
            raise ValueError(
                f"A locus is (z, ld, n), and this has {len(items)} items. For more of `fine_map`'s "
                "arguments, make it a dict."
            )
        locus = dict(zip(("z", "ld", "n"), items, strict=False))
    arguments = {**options, **locus, "cores": 1, "progressbar": False}
    call = inspect.signature(fine_map).bind(**arguments)
    call.apply_defaults()
    values = call.arguments
    clock = Clock(values["max_time"])
    own = values["random_seed"]
    if clocks is not None:
        clocks.append(clock)
    return map_locus(
        values, clock, read_seed(np.random.default_rng(entropy) if own is None else own)
    )
