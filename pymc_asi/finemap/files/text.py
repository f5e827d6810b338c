"""Tables in text, however they are compressed, encoded and separated."""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import numpy as np
import pandas as pd
from xopen import xopen

from pymc_asi.arrays import Floats

File = str | PathLike[str]
MISSING = [
    "",
    ".",
    "?",
    "NA",
    "#NA",
    "#N/A",
    "N/A",
    "n/a",
    "na",
    "nan",
    "NaN",
    "-nan",
    "NAN",
    "NULL",
]
CHUNK_ROWS = 100_000
TITLE_LINES = 30  # The most that may stand above a header, beside remarks.
# As PLINK numbers them.
SEX_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}


@contextmanager
def opened(path: File, mode: Any = "rb", **options: Any) -> Iterator[IO[Any]]:
    with xopen(Path(path).expanduser(), mode, threads=0, **options) as file:
        try:
            yield file
        except (EOFError, OSError) as error:
            raise ValueError(f"{path} is cut short or damaged. Get it again.") from error


@contextmanager
def lines_of(path: File) -> Iterator[IO[str]]:
    with opened(path) as file:
        start = file.read(2**16)
    found = charset_normalizer.from_bytes(
        start, cp_isolation=["utf_8", "utf_16", "latin_1"], threshold=0.5
    ).best()
    if found is None:
        raise ValueError(f"{path} is not text. Unpack a zip file, or save a workbook as CSV.")
    encoding = found.encoding.replace("utf_8", "utf_8_sig")
    with opened(path, "rt", encoding=encoding, errors="replace") as lines:
        yield lines


def separator_of(line: str) -> str:
    """A space stands for any run of blanks."""
    sniffer = csv.Sniffer()
    sniffer.preferred = ["\t", ";", ",", " "]
    # With a space at its end, even a line of one cell has a separator.
    return sniffer.sniff(line.strip(" \r\n").replace('"', "")[:2000] + " ", "\t;, ").delimiter


def cells_of(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line.strip(" \r\n")], _dialect(separator)))]


def _dialect(separator: str) -> type[csv.Dialect]:
    return type("Separated", (csv.excel,), {"delimiter": separator, "skipinitialspace": True})


def key_of(heading: str) -> str:
    """Its letters and digits, in lower case. REGENIE's BETA.Y1 is the beta of a first trait."""
    return re.sub(r"\.y\d+$|[\W_]", "", heading.strip().lower())


class TextTable:
    """Its header is the line near the top that has the most `known` keys, or else the first."""

    def __init__(self, path: File, known: Collection[str]) -> None:
        self.path = path
        with lines_of(path) as lines:
            numbered = (
                (at, line)
                for at, line in enumerate(lines)
                if line.strip() and not line.startswith(("##", "# ", "sep="))
            )
            top = list(islice(numbered, TITLE_LINES))
        if not top:
            raise ValueError(f"{path} is empty.")

        def count_known(line: str) -> int:
            return len({*map(key_of, cells_of(line, separator_of(line)))} & {*known})

        at = int(np.argmax([count_known(line) for _, line in top]))
        self.skipped, line = top[at]
        self.separator = separator_of(line)
        self.headings = cells_of(line, self.separator)
        self.keys = [*map(key_of, self.headings)]
        self._next_lines = [line for _, line in top[at + 1 : at + 2]]

    def find(self, *keys: str) -> list[int]:
        """The places of the columns with these keys, in the order of the keys."""
        return [at for key in keys for at, own in enumerate(self.keys) if own == key]

    def chunks(self, columns: Collection[int], has_header: bool = True) -> Iterator[pd.DataFrame]:
        """These columns as text, each under its place."""
        options: dict[str, Any] = {
            "sep": r"\s+" if self.separator == " " else self.separator,
            "names": range(len(self.keys)),
            "index_col": False,
            "usecols": sorted({*columns}),
            "dtype": object,
            "na_values": MISSING,
            "keep_default_na": False,
            "skipinitialspace": True,
            "chunksize": CHUNK_ROWS,
        }
        last = max(columns)
        for line in self._next_lines:
            self._require_width(line)
        with lines_of(self.path) as lines:
            for _ in range(self.skipped + has_header):
                lines.readline()
            try:
                for chunk in pd.read_csv(lines, **options):
                    if has_header:  # Files that were joined repeat it.
                        chunk = chunk[chunk[last] != self.headings[last]]
                    yield chunk.dropna(how="all")
            except pd.errors.ParserError as error:
                raise ValueError(f"{self.path} is no table with one line a row: {error}") from error

    def _require_width(self, line: str) -> None:
        """Row names that the header lacks would move every value to the next column."""
        cells = cells_of(line, self.separator)
        if any(cells[len(self.keys) :]):
            raise ValueError(
                f"The header of {self.path} has {len(self.keys)} columns, and the next line has "
                f"{len(cells)}. Save it with one header line, no row names and decimal points."
            )

    def numbers(self, column: pd.Series) -> Floats:
        """A dash counts as missing, and so does a bound such as <1e-300."""
        values = np.array(pd.to_numeric(column, errors="coerce"), np.float64)
        unread = np.isnan(values)
        typeset = column[unread].astype(str).str.replace("\N{MINUS SIGN}", "-")
        values[unread] = pd.to_numeric(typeset, errors="coerce")
        wrong = [
            each
            for each in text_of(column[np.isnan(values)]).dropna()
            if each[0] != "<" and each != "-"
        ]
        if wrong:
            name = self.headings[column.name] if isinstance(column.name, Integral) else column.name
            raise ValueError(
                f"The column {name!r} of {self.path} has {wrong[0]!r}, which is no number. Use a "
                "decimal point, and NA for what is missing."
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


def parts_of_ids(ids: pd.Series) -> pd.DataFrame:
    """What names such as "1:12345" and "chr1_12345_A_G_b38" spell out."""
    place = r"(?P<chromosome>(?:chr)?(?:\d{1,2}|[XY]|MT?))[:_](?P<position>\d+)"
    alleles = r"(?:[:_](?P<ref>[ACGT]+)[:_/](?P<alt>[ACGT]+)(?:$|_))?"
    parts = ids.astype("string").str.upper().str.extract(f"(?i)^{place}{alleles}")
    return parts.astype(object).where(parts.notna(), np.nan)
