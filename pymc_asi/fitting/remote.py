"""Running the chains on an executor: a Dask client, or anything with `submit`.

A task is a chain's state and its next piece of work, and it returns the new state. So a task
that is lost can be run again, anywhere, with the same result.
"""

import io
import os
import pickle
import platform
import time
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import numpy as np
from scipy import sparse

from pymc_asi.fitting.chains import ChainRun, Sample, Tune
from pymc_asi.fitting.clock import Clock
from pymc_asi.fitting.executors import ExecutorLost, within_patience
from pymc_asi.fitting.problem import Problem, warm_up_for
from pymc_asi.pickling import SamplerPickler

ATTEMPTS = 4
POLL_SECONDS = 0.005
# How long past `max_time` the driver waits for workers to hand back what they have.
GRACE_SECONDS = 1.0
# A worker keeps the problems of its latest runs, so that X reaches it once.
_problems: dict[str, Problem] = {}
KEPT_PROBLEMS = 2


class RemoteChains:
    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self.token = uuid.uuid4().hex
        self._scattered: Any = None
        self.returned = False  # Whether the chains have been away, and so lack their caches.

    def perform(
        self, runs: list[ChainRun], task: Tune | Sample, clock: Clock, tick: Callable[[], None]
    ) -> None:
        """Replace each of `runs` by its state after the task. If the executor is lost, none."""
        self.problem = runs[0].problem
        states = [pack(run) for run in runs]
        results: dict[int, bytes] = {}
        failures = [0] * len(runs)
        pending = {i: self._submit(state, task, clock, False) for i, state in enumerate(states)}
        delivering: dict[str, int] = {}  # By worker, the chain that is taking the data there.
        waiting: list[int] = []
        while pending and not clock.cancelled and clock.remaining > -GRACE_SECONDS:
            tick()
            time.sleep(POLL_SECONDS)
            for i in [i for i, future in pending.items() if future.done()]:
                delivering = {worker: chain for worker, chain in delivering.items() if chain != i}
                try:
                    result = pending.pop(i).result()
                except (Exception, CancelledError) as error:
                    failures[i] += 1
                    if isinstance(error, BrokenExecutor) or failures[i] == ATTEMPTS:
                        raise ExecutorLost(repr(error)) from error
                    result = f"lost {i}"
                    self._scattered = None
                if isinstance(result, bytes):
                    results[i] = result
                    pending |= {j: self._submit(states[j], task, clock, False) for j in waiting}
                    waiting = []
                elif result in delivering:
                    waiting.append(i)
                else:
                    delivering[result] = i
                    pending[i] = self._submit(states[i], task, clock, True)
        for future in pending.values():
            future.cancel()
        if len(results) == len(runs):
            runs[:] = [unpack(results[i], self.problem) for i in range(len(runs))]
            self.returned = True

    def _submit(self, state: bytes, task: Tune | Sample, clock: Clock, with_data: bool) -> Any:
        problem = self.problem
        recipe: Any = Recipe(problem.data, problem.priors, problem.settings, problem.kept)
        order = Recipe(state, task, problem.surrogate and problem.surrogate.shape)
        try:
            if hasattr(self.executor, "scatter"):  # Dask moves data to where it is needed.
                if self._scattered is None:
                    [self._scattered] = within_patience(
                        lambda: self.executor.scatter([recipe], hash=False),
                        lambda: bool(self.executor.nthreads()),
                        clock,
                    )
                arguments = (self.token, self._scattered, order, clock.remaining)
                return self.executor.submit(work, *arguments, pure=False)
            recipe = recipe if with_data else None
            return self.executor.submit(work, self.token, recipe, order, clock.remaining)
        except (RuntimeError, OSError) as error:
            raise ExecutorLost(repr(error)) from error


class Recipe:
    """Some arguments. Not a tuple, which Dask would search for tasks."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


def work(token: str, recipe: Recipe | None, order: Recipe, seconds: float) -> bytes | str:
    """What a worker runs. If it lacks the data, it returns its name instead of a state."""
    clock = Clock(max(seconds, 1e-9))
    problem = _problems.get(token)
    state, task, shape = order.arguments
    if problem is None:
        if recipe is None:
            return f"{platform.node()} {os.getpid()}"
        data, priors, settings, kept = recipe.arguments
        warm_up_for(data, priors)
        problem = Problem(data, priors, settings, kept, shape)
        _problems[token] = problem
        for old in list(_problems)[:-KEPT_PROBLEMS]:
            _problems.pop(old, None)
    if problem.surrogate is not None:
        problem = problem.through(problem.surrogate.with_shape(shape))
        _problems[token] = problem
    run = unpack(state, problem)
    run.sampler.refill_caches()
    with clock.running():
        for _ in run.perform(task, clock.halt):
            pass
    return pack(run)


def pack(run: ChainRun) -> bytes:
    """Pickle a chain, with references in place of the problem's arrays and of its caches."""
    shared = {_address(array): i for i, array in enumerate(_arrays(run.problem)) if array.size}
    caches = {id(array) for array in run.sampler.forget_caches()}
    own = {id(part): i for i, part in enumerate(_parts(run.problem))}

    class Packer(SamplerPickler):
        def persistent_id(self, value: Any) -> Any:
            if id(value) in own:
                return ("part", own[id(value)])
            if not isinstance(value, np.ndarray):
                return None
            if id(value) in caches:
                return ("cache", id(value), value.shape)
            index = shared.get(_address(value))
            if index is None:
                return None
            order = "C" if value.flags.c_contiguous else "F"
            return ("shared", id(value), index, value.shape, order, value.flags.writeable)

    buffer = io.BytesIO()
    Packer(buffer, pickle.HIGHEST_PROTOCOL).dump(run)
    return zlib.compress(buffer.getbuffer(), 1)  # Most of it is spare capacity.


def unpack(state: bytes, problem: Problem) -> ChainRun:
    shared = list(_arrays(problem))
    made = {}

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            kind, *details = reference
            if kind == "part":
                return _parts(problem)[details[0]]
            identity, *details = details
            if identity not in made:
                made[identity] = np.empty(*details) if kind == "cache" else _view(shared, *details)
            return made[identity]

    run: ChainRun = Unpacker(io.BytesIO(zlib.decompress(state))).load()
    return run


def _view(
    shared: list[np.ndarray], index: int, shape: Any, order: Any, writeable: bool
) -> np.ndarray:
    array = shared[index]
    if array.ndim == 1 and array.shape == shape and array.flags.writeable == writeable:
        return array  # A chain knows a design by the identity of its norms.
    view = np.asarray(array).ravel(order="K").reshape(shape, order=order)
    view.flags.writeable = writeable and view.flags.writeable
    return view


def _parts(problem: Problem) -> list[Any]:
    """What each process has its own of, with the addresses of its compiled functions."""
    likelihood = [] if problem.surrogate is None else [problem.surrogate.likelihood]
    return [problem, problem.target.parameters, *likelihood]


def _arrays(problem: Problem) -> Iterator[np.ndarray]:
    """The arrays that are as large as X, and its columns' norms."""
    matrix = (problem.surrogate.regression if problem.surrogate else problem.data).predictors.matrix
    yield from (matrix.data, matrix.indices) if sparse.issparse(matrix) else (matrix,)
    design = problem.target.design
    yield from (design.columns, design.gram_rows, design.squared_norms, *design.packed)


def _address(array: np.ndarray) -> tuple[int, int, Any]:
    return array.__array_interface__["data"][0], array.nbytes, array.dtype


def warn_of_loss(error: ExecutorLost) -> None:
    warnings.warn(
        f"The executor failed ({error}), so the run goes on in this process.", stacklevel=6
    )
