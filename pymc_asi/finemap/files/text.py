"""Tables in text, plain or gzipped, whatever parts their columns."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats

File = str | PathLike[str]
MISSING = ["", ".", "NA", "#NA", "#N/A", "N/A", "na", "nan", "NaN", "-nan", "NAN", "NULL"]
CHUNK_ROWS = 100_000
# As PLINK numbers them.
SEX_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}


@contextmanager
def opened(path: File) -> Iterator[IO[bytes]]:
    """Compression is known by the first bytes, since names such as .bgz vary."""
    with Path(path).expanduser().open("rb") as file:
        start = file.peek(4)[:4]
        if start in (b"\x28\xb5\x2f\xfd", b"PK\x03\x04"):
            raise ValueError(f"{path} is a zstd or zip file. Unpack it, or save it as plain text.")
        try:
            yield gzip.GzipFile(fileobj=file) if start[:2] == b"\x1f\x8b" else file  # type: ignore[misc]
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is cut short or damaged. Get it again.") from error


@contextmanager
def lines_of(path: File) -> Iterator[IO[str]]:
    with opened(path) as file:
        wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # type: ignore[attr-defined]
        yield io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", "replace")


def cells_of(line: str) -> list[str]:
    return [each.strip().strip('"') for each in re.split(_separator(line), line.strip())]


def _separator(line: str) -> str:
    return next((each for each in "\t;," if each in line.strip()), r"\s+")


class TextTable:
    """Its `header` is the first line that is neither empty nor a remark, in lower case."""

    def __init__(self, path: File) -> None:
        self.path, self.skipped = path, 0
        with lines_of(path) as lines:
            for line in lines:
                if line.strip() and not line.startswith(("##", "# ", "sep=")):
                    break
                self.skipped += 1
            else:
                raise ValueError(f"{path} is empty.")
        self.separator, self.first = _separator(line), cells_of(line)
        self.header = [each.lstrip("#").lower() for each in self.first]

    def find(self, *names: str) -> list[str]:
        return [name for name in names if name in self.header]

    def chunks(self, columns: list[str], has_header: bool = True) -> Iterator[pd.DataFrame]:
        """These columns as text, each under its name in `header`."""
        at = sorted({self.header.index(name) for name in columns})
        if repeated := [name for name in columns if self.header.count(name) > 1]:
            raise ValueError(f"{self.path} has two columns named {repeated[0]!r}. Remove one.")
        options: dict[str, Any] = {
            "sep": self.separator,
            "names": range(len(self.header)),
            "index_col": False,
            "usecols": at,
            "dtype": object,
            "na_values": MISSING,
            "keep_default_na": False,
            "skipinitialspace": True,
        }
        with lines_of(self.path) as lines:
            for _ in range(self.skipped + has_header):
                lines.readline()
            start = lines.tell()
            self._require_width(lines.readline())
            lines.seek(start)
            try:
                for chunk in pd.read_csv(lines, chunksize=CHUNK_ROWS, **options):
                    chunk.columns = [self.header[each] for each in at]
                    yield chunk.dropna(how="all")
            except pd.errors.ParserError as error:
                raise ValueError(f"{self.path} is no table with one line a row: {error}") from error

    def _require_width(self, line: str) -> None:
        """Row names that the header lacks would move every value to the next column."""
        cells = re.split(self.separator, re.sub('"[^"]*"', "_", line).strip())
        if len(cells) > len(self.header):
            raise ValueError(
                f"The first line of {self.path} has {len(self.header)} columns, and the next has "
                f"{len(cells)}. Save it with one header line, no row names and decimal points."
            )

    def numbers(self, column: pd.Series) -> Floats:
        values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64)
        if len(wrong := text_of(column[np.isnan(values)]).dropna()):
            raise ValueError(
                f"The column {column.name!r} of {self.path} has {wrong.iloc[0]!r}, which is no "
                "number. Use a decimal point, and NA for what is missing."
            )
        return values  # type: ignore[no-any-return]


def text_of(column: pd.Series) -> pd.Series:
    """Without spaces, and NaN where it is missing."""
    column = column.astype(object).where(column.isna(), column.astype(str).str.strip())
    return column.where(~column.isin(MISSING))


def chromosomes_of(column: pd.Series) -> pd.Series:
    """One spelling for "chr1", "01" and 1.0, and for "chrX" and 23."""

    def spelt(name: Any) -> str:
        name = str(name).strip().upper().removeprefix("CHR").removesuffix(".0")
        return SEX_CHROMOSOMES.get(name, name.lstrip("0") or "0")

    return column.map({name: spelt(name) for name in column.dropna().unique()}).astype(object)
