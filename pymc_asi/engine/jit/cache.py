"""Compiled code on disk, in a form that damage, full disks and other processes can't break.

Numba's own cache trusts its files, keeps an index that two processes can both rewrite, checks only
a function's own source file, and that by its date, and ignores a folder that it can't write to.
Here a file is named for all that its code depends on, carries a checksum, and appears whole.
"""

import hashlib
import os
import pickle
import sys
import uuid
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

ENGINE = Path(__file__).parents[1]
CHECKSUM_BYTES = hashlib.sha256().digest_size


def source_digest(folder: Path) -> str:
    """Of every file, since compiled code freezes the constants that it imports."""
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


_VERSIONS = (
    source_digest(ENGINE),
    sys.version_info[:2],
    *(each.__version__ for each in (numba, llvmlite, np)),
)


def folders() -> list[Path]:
    """All are read. The first that takes a file gets it."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "pymc_asi"]
    return [ENGINE / "__pycache__", Path(user_cache_dir("pymc_asi", appauthor=False))]


class DiskCache(NullCache):
    """Of one function. Its dispatcher calls the two public methods."""

    def __init__(self, name: str, folder: Path | None = None) -> None:
        """`folder` holds any sources that it has outside the engine."""
        self.name = name
        self.digest = folder and source_digest(folder)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                checksum = content[:CHECKSUM_BYTES]
                payload = content[CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        name = self._file_name(signature, compiled.codegen)
        payload = dumps(compiled._reduce())
        failures = []
        for folder in folders():
            try:
                _write_whole(folder / name, hashlib.sha256(payload).digest() + payload)
                return
            except OSError as error:
                failures.append(f"{folder}: {error.strerror or error}")
        warnings.warn(
            f"The compiled engine can't be cached ({'; '.join(failures)}), so each process will "
            "compile it again. Make room there, or set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )

    def _file_name(self, signature: Any, codegen: Any) -> str:
        arguments = list(map(str, getattr(signature, "args", signature)))
        key = repr((_VERSIONS, self.digest, codegen.magic_tuple(), arguments))
        return f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
