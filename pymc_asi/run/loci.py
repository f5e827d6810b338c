"""`fine_map_loci`: many loci, one task each, to one table."""

import inspect
import time
import zlib
from collections.abc import Mapping, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from rich.progress import MofNCompleteColumn, Progress

from pymc_asi.engine import warm_up
from pymc_asi.inputs.loci import read_locus
from pymc_asi.inputs.notices import collecting, warn
from pymc_asi.inputs.options import read_seed, require_between, require_count
from pymc_asi.inputs.priors import PriorChoice
from pymc_asi.inputs.summaries import read_summaries
from pymc_asi.results.reading import Selection
from pymc_asi.results.sets import find_sets, table_of_sets
from pymc_asi.run.clock import Clock, deferring_interrupts
from pymc_asi.run.driver import available_cores
from pymc_asi.run.fine_map import fine_map, map_locus
from pymc_asi.run.problem import run_settings
from pymc_asi.run.remote import Recipe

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
        With a locus's name, it decides that locus's draws, wherever they are made.
    progressbar
        Show how many loci are done.
    **options
        Arguments of `fine_map` for every locus, such as `n` or `panel_size`.

    Returns
    -------
    A row for each set: `locus`, `set`, the columns of `credible_sets`, and the members' `pips`.
    A locus with no set has one row, of size 0. `warning` holds what `fine_map` would have warned
    of, and `error` why a locus failed or, after Ctrl-C, wasn't done.
    """
    require_count("cores", cores, also=None)
    require_between("coverage", coverage, 0, 1)
    inspect.signature(fine_map).bind_partial(**options)
    seed, threads, clock = read_seed(random_seed), cores or available_cores(), Clock(None)
    waiting = iter(loci.items() if isinstance(loci, Mapping) else enumerate(loci))
    count, local = len(loci) if isinstance(loci, Sized) else None, executor is None
    room = 2 * threads if local or count is None else AWAY_AT_ONCE
    clocks: list[Clock] | None = [] if local else None  # Of the loci, so that Ctrl-C reaches them.
    rows: dict[Any, list[dict[str, Any]]] = {}
    pending: dict[Any, Any] = {}
    with ExitStack() as stack:
        if local:
            warm_up((1, 1))
            executor = stack.enter_context(ThreadPoolExecutor(threads))
        stack.enter_context(deferring_interrupts(clock))
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        bar = stack.enter_context(Progress(*columns, disable=not progressbar))
        task = bar.add_task("Loci", total=count)
        try:
            while not clock.cancelled:
                batch = list(islice(waiting, room - len(pending)))
                if not (batch or pending):
                    break
                for name, locus in batch:
                    entropy, rows[name] = [seed, zlib.crc32(str(name).encode())], [INTERRUPTED]
                    order = Recipe(locus, options, entropy, coverage, min_correlation, clocks)
                    pending[name] = _submit(executor, order)
                time.sleep(POLL_SECONDS)
                bar.advance(task, _collect(pending, rows))
        except KeyboardInterrupt:  # From a handler that isn't ours, as in some notebooks.
            clock.cancel()
        _wind_up(pending, rows, clocks)
    if clock.cancelled and count is not None:
        names = loci if isinstance(loci, Mapping) else range(count)
        rows |= {name: [INTERRUPTED] for name in names if name not in rows}
    return _table(rows)


def _submit(executor: Any, order: Recipe) -> Any:
    try:
        return executor.submit(
            work, order, **{"pure": False} if hasattr(executor, "scatter") else {}
        )
    except (RuntimeError, OSError, TypeError) as error:  # It is lost, or can't send this locus.
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _wind_up(
    pending: dict[Any, Any], rows: dict[Any, list[dict[str, Any]]], clocks: list[Clock] | None
) -> None:
    """A locus that is running on a thread hands in what it has. One elsewhere is left to itself."""
    _collect(pending, rows)
    running = {name: future for name, future in pending.items() if not future.cancel()}
    while running and clocks is not None:
        for clock in clocks:
            clock.cancel()
        time.sleep(POLL_SECONDS)
        _collect(running, rows)


def _collect(pending: dict[Any, Any], rows: dict[Any, list[dict[str, Any]]]) -> int:
    done = [name for name, future in pending.items() if future.done()]
    for name in done:
        try:
            rows[name] = pending.pop(name).result()
        except (Exception, CancelledError, KeyboardInterrupt) as error:
            rows[name] = [_failure(error)]
    return len(done)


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
    given = (
        dict(locus)
        if isinstance(locus, Mapping)
        else dict(zip(("z", "ld", "n"), locus, strict=False))
    )
    call = inspect.signature(fine_map).bind(**options | given | {"cores": 1, "progressbar": False})
    call.apply_defaults()
    values = call.arguments
    settings = run_settings(
        **{name: values[name] for name in inspect.signature(run_settings).parameters}
    )
    clock = Clock(settings.max_time)
    if clocks is not None:
        clocks.append(clock)
    data = read_summaries(
        read_locus(values["z"], values["ld"], values["n"]), values["panel_size"], values["check"]
    )
    choice = PriorChoice(
        values["g"], values["h"], values["expected_size"], max_size=values["max_size"]
    )
    return map_locus(data, choice, settings, clock, read_seed(np.random.default_rng(entropy)))
