"""Compiled code on disk, with damaged files, folders that can't be written, and Ctrl-C."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pymc_asi.engine import jit
from pymc_asi.engine.jit import cache


def total(values):
    return values.sum() + 1.0


def in_a_new_process():
    """Whether it had to compile. A new dispatcher knows only what is on disk."""
    compiled = jit.entry(total)
    assert compiled(np.ones(3)) == 4
    return bool(compiled.stats.cache_misses)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    both = [tmp_path / "installed", tmp_path / "home"]
    monkeypatch.setattr(cache, "folders", lambda: both)
    return both


DAMAGE = {
    "cut short": lambda content: content[: len(content) // 2],
    "empty": lambda content: b"",
    "partly zeroed": lambda content: content[:2000] + bytes(512) + content[2512:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again(damage, folders):
    assert [in_a_new_process(), in_a_new_process()] == [True, False]
    [path] = folders[0].iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [in_a_new_process(), in_a_new_process()] == [True, False]


def refuse_writing(monkeypatch, where, number):
    """Permissions wouldn't stop root."""
    write = Path.write_bytes

    def refusing(path, content):
        if path.parent in where:
            write(path, content[:9])
            raise OSError(number, "Refused")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", refusing)


@pytest.mark.parametrize("baked", [True, False])
def test_a_read_only_install(baked, folders, monkeypatch):
    if baked:
        in_a_new_process()
    refuse_writing(monkeypatch, folders[:1], errno.EROFS)
    assert [in_a_new_process(), in_a_new_process()] == [not baked, False]


def test_a_full_quota_costs_a_warning_and_leaves_nothing(folders, monkeypatch):
    refuse_writing(monkeypatch, folders, errno.EDQUOT)
    with pytest.warns(UserWarning, match="can't be cached.*NUMBA_CACHE_DIR"):
        assert in_a_new_process()
    assert not [path for folder in folders for path in folder.iterdir()]


def test_an_edit_to_a_file_of_constants_compiles_again(folders, tmp_path, monkeypatch):
    copy = shutil.copytree(cache.ENGINE, tmp_path / "engine", ignore=lambda *_: ["__pycache__"])
    assert cache.source_digest(copy) in cache._VERSIONS
    in_a_new_process()
    with (copy / "settings.py").open("a") as settings:
        settings.write("ROUND_LENGTH = 1\n")
    monkeypatch.setattr(cache, "_VERSIONS", (cache.source_digest(copy), *cache._VERSIONS[1:]))
    assert in_a_new_process()


INTERRUPTED = """
import os, signal, threading, numpy as np
from pymc_asi.engine.linalg.source import all_products, make_source
signal.signal(signal.SIGINT, signal.default_int_handler)
source, interrupted = make_source(np.eye(3), np.zeros(3), np.ones(3)), 0
for delay in (0.001, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 600):
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        answer = all_products(source, np.arange(3.0))
        timer.cancel()
        break
    except KeyboardInterrupt:
        interrupted += 1
print(interrupted > 0, answer.tolist())
"""


@pytest.mark.long
def test_a_retry_works_after_ctrl_c_in_the_first_compile(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert done.stdout.strip() == "True [0.0, 1.0, 2.0]", done.stderr
