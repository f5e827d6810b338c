"""The memory guard: the limits that it reads, and that its counts are true."""

import tracemalloc

import pytest

import pymc_asi as asi
from pymc_asi.checks import memory
from tests import problems
from tests.harness import quick_fit

LIMITS = {
    "cgroup 2": {
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "300000000",
    },
    "cgroup 1": {
        "proc/self/cgroup": "3:cpu:/\n2:memory:/docker/x",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "300000000",
    },
    "ulimit": {
        "proc/self/limits": "Max address space  1324000000  unlimited  bytes",
        "proc/self/status": "VmSize:\t 1000000 kB",
    },
}


@pytest.mark.parametrize("kind", LIMITS)
def test_a_limit_below_the_machines_memory(kind, tmp_path, monkeypatch):
    for name, text in LIMITS[kind].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "ROOT", tmp_path)
    memory.require_memory(1.4e8, "This", "")
    with pytest.raises(MemoryError, match=r"0\.3 GB"):
        memory.require_memory(1.6e8, "This", "")


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(MemoryError, match="fewer `draws`"):
        asi.fit(*problems.correlated(20), draws=10**9)


@pytest.mark.parametrize("what", ["draws", "log likelihood", "predictions"])
@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
@pytest.mark.long
def test_what_is_used_is_within_twice_what_is_counted(what, monkeypatch):
    """The guard allows half of the memory."""
    X, y = problems.correlated(20, n=4000)
    idata, counted = quick_fit(X, y.round() ** 2, family="negative_binomial", draws=1500), []
    for module in ("fitting.problem", "results.prediction.fitted"):
        monkeypatch.setattr(
            f"pymc_asi.{module}.require_memory", lambda size, *_: counted.append(size)
        )
    tracemalloc.start()
    if what == "draws":
        quick_fit(X[:50], y[:50], draws=30_000, h=0.7, g=1e-3)
    elif what == "predictions":
        asi.predict(idata, X, kind="observation")
    else:
        asi.recover(idata, log_likelihood=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.3 * max(counted) < peak < 2 * max(counted)
