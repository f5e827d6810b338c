"""Precompile what PyTensor's C modules include, as a header with the given path."""

import subprocess
import sys
from pathlib import Path

from pytensor import config
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

HEADERS = ["Python.h", "math.h", "algorithm", "vector"]
HEADERS += [f"numpy/{name}.h" for name in ("arrayobject", "arrayscalars", "npy_math")]

header = Path(sys.argv[1])
header.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
folders = [f"-I{folder}" for folder in std_include_dirs()]
command = [config.cxx, *GCC_compiler.compile_args(), *folders, "-x", "c++-header", str(header)]
subprocess.run(command, check=True)
