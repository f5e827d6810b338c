"""A reference panel's files: its variants, and their LD."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_asi.arrays import Matrix
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.names import some
from pymc_asi.finemap.files.text import (
    MISSING,
    File,
    TextTable,
    cells_of,
    chromosomes_of,
    lines_of,
    opened,
    separator_of,
    text_of,
)

BIM = ["chrom", "id", "cm", "pos", "alt", "ref"]
VARIANT_HEADINGS = {
    "id": ("id", "snp", "rsid"),
    "chromosome": ("chrom", "chr", "chromosome"),
    "position": ("pos", "bp", "position"),
    "effect_allele": ("alt", "a1", "allele2"),
    "other_allele": ("ref", "a2", "allele1"),
    "frequency": ("altfreqs", "maf"),  # PLINK 1's MAF is A1's, whichever allele that is.
}
PAIR_HEADINGS = ("snpa", "snpb", "ida", "idb")
SIGNED = "Pass signed correlations: PLINK's `--r`, or PLINK 2's `--r-unphased ref-based`."


def read_variants(path: File) -> pd.DataFrame:
    """Read a panel's variants, in the order of its LD matrix.

    Parameters
    ----------
    path
        PLINK's .bim or .pvar file; or its .frq or .afreq file, whose frequencies help
        `match_variants` with A/T and C/G variants. Or the .z file of LDstore or FINEMAP.

    Returns
    -------
    pandas.DataFrame
        `id`, `effect_allele` and `other_allele`, and any `chromosome`, `position` and
        `frequency`. The effect allele is the one that the LD counts: A1, ALT or allele2.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("panel.bim").write_text("1 rs1 0 100 A G\\n1 rs2 0 200 C T\\n")
    >>> panel = asi.read_variants("panel.bim")
    >>> panel["effect_allele"].tolist()
    ['A', 'C']
    """
    table = TextTable(path, [key for keys in VARIANT_HEADINGS.values() for key in keys])
    if not (has_header := bool(table.find(*VARIANT_HEADINGS["id"]))):
        if len(table.keys) not in (5, 6) or not table.headings[-3].lstrip("-").isdigit():
            raise ValueError(
                f"{path} is none of PLINK's .bim, .pvar, .frq or .afreq files: its first line "
                f"reads {some(table.headings)}."
            )
        table.keys = BIM if len(table.keys) == 6 else [e for e in BIM if e != "cm"]
    roles = {role: table.find(*names)[:1] for role, names in VARIANT_HEADINGS.items()}
    if not (roles["effect_allele"] and roles["other_allele"]):
        raise ValueError(f"{path} must name both alleles, but has {some(table.headings)}.")
    if table.find("allele1"):  # A .z file's maf is of neither allele in particular.
        roles["frequency"] = []
    names = {found[0]: role for role, found in roles.items() if found}
    read = pd.concat(table.chunks(list(names), has_header), ignore_index=True)
    found = pd.DataFrame({role: text_of(read[name]) for name, role in names.items()})
    for role in ("effect_allele", "other_allele"):
        found[role] = found[role].map(str.upper, na_action="ignore").where(found[role] != "0")
    if "chromosome" in found:
        found["chromosome"] = chromosomes_of(found["chromosome"])
    if "position" in found:
        found["position"] = pd.array(table.numbers(found["position"]).round(), "Int64")
    if "frequency" in found:  # A variant with several alternatives lists one for each.
        found["frequency"] = pd.to_numeric(found["frequency"], errors="coerce")
    return found


def read_ld(
    path: File, variants: pd.DataFrame | None = None, *, ref_based: bool = False
) -> np.ndarray | pd.DataFrame:
    """Read a matrix of correlations between variants.

    Parameters
    ----------
    path
        A file of PLINK's, plain or compressed: square or triangular, in text or binary, or a table
        of pairs. Or NumPy's .npy, which is mapped and not read, or .npz.
    variants
        What `match_variants` returned, for just its variants. Or what `read_variants` did.
    ref_based
        Says that a .vcor1 matrix was written with PLINK 2's `ref-based`. It isn't needed while
        PLINK's log lies beside the file.

    Returns
    -------
    numpy.ndarray or pandas.DataFrame
        The square matrix. Only a table of pairs, without `variants`, gives a labelled frame.

    Examples
    --------
    With `matched` from the example of `match_variants`:

    >>> _ = Path("panel.ld").write_text("1 0.5\\n0.5 1\\n")
    >>> asi.read_ld("panel.ld", matched).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    path = Path(path).expanduser()
    if ".vcor2" in path.suffixes:
        raise ValueError(f"{path} holds r². {SIGNED}")
    if ".vcor1" in path.suffixes and not ref_based:
        _require_ref_based(path)
    start = b""
    if path.suffix != ".npz":
        with opened(path) as file:
            start = file.read(4096)
    rows = None if variants is None else variants.get("panel_row")
    count = None if variants is None else variants.attrs.get("panel_variants")
    count = len(variants) if variants is not None and rows is None else count
    if path.suffix == ".npz":
        matrix = _from_archive(path)
    elif start.startswith(b"\x93NUMPY"):
        matrix = np.load(path, mmap_mode="r")
    elif ".bin" in path.suffixes or (b"\0" in start and b"\xfe" not in start[:2]):
        matrix = _from_binary(path, count)
    elif (table := TextTable(path, PAIR_HEADINGS)).find(*PAIR_HEADINGS):
        return _from_pairs(table, variants)
    else:
        matrix = _from_text(path)
    matrix = _square(matrix, path)
    if count is not None and count != len(matrix):
        raise ValueError(
            f"{path} has {len(matrix):,} variants, and the panel has {count:,}. Write both with "
            "one PLINK command, by adding `--make-just-bim`."
        )
    return matrix if rows is None else matrix[np.ix_(rows, rows)]


def _require_ref_based(path: Path) -> None:
    """Otherwise the signs are for each variant's major allele, and the matrix can't show that."""
    log = path.with_name(re.sub(r"(\.(un)?phased)?\.vcor1.*", ".log", path.name))
    if not (log.exists() and re.search(rb"--r-(un)?phased.*ref-based", log.read_bytes())):
        raise ValueError(
            f"The signs in {path} are for the major alleles, unless it was written with "
            "`ref-based`, and no log beside it says so. Write it with `--r-unphased square "
            "ref-based`. If it was, pass ref_based=True."
        )


def _square(matrix: Matrix, path: File) -> np.ndarray:
    """One triangle may be 0, as PLINK's `square0` has it."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{path} must hold a square matrix, but its shape is {matrix.shape}.")
    for own in (matrix, matrix.T):
        if not any(np.nan_to_num(row[at + 1 :]).any() for at, row in enumerate(own)):
            return np.tril(own) + np.tril(own, -1).T  # type: ignore[no-any-return]
    return matrix  # type: ignore[return-value]


def _from_archive(path: File) -> np.ndarray:
    with np.load(path) as arrays:
        if "format" in arrays:  # SciPy's. PolyFun's hold one triangle, with half of the diagonal.
            matrix = sparse.load_npz(path).toarray()
            return matrix + matrix.T if np.allclose(matrix.diagonal(), 0.5) else matrix  # type: ignore[no-any-return]
        names = ["ld"] if "ld" in arrays else arrays.files
        if len(names) != 1:
            raise ValueError(
                f"{path} holds {some(names)}. Name the matrix 'ld', or load it yourself."
            )
        return arrays[names[0]]  # type: ignore[no-any-return]


def _from_text(path: File) -> np.ndarray:
    with lines_of(path) as lines:
        try:
            rows = [_numbers(line) for line in lines if line.strip(" \t,;\r\n")]
        except ValueError as error:
            raise ValueError(
                f"{path} must hold only numbers, with decimal points: {error}. Read a labelled "
                "matrix with pandas."
            ) from error
    lengths = [len(row) for row in rows]
    p = len(rows)
    if lengths not in ([p] * p, list(range(1, p + 1))):
        raise ValueError(
            f"{path} is neither square nor a lower triangle: its {p:,} lines have "
            f"{min(lengths):,} to {max(lengths):,} numbers. It may be cut short."
        )
    matrix = np.zeros((p, p))
    for at, row in enumerate(rows):
        matrix[at, : len(row)] = row
    return matrix


def _numbers(line: str) -> np.ndarray:
    line = line.rstrip(" \t,;\r\n")
    cells = cells_of(line, separator_of(line[:200]))
    try:
        return np.array(cells, np.float64)
    except ValueError:
        return np.array(["nan" if each in MISSING else each for each in cells], np.float64)


def _from_binary(path: Path, count: int | None) -> np.ndarray:
    """It has no header, so its type and shape are those that give it a diagonal of ones."""
    with opened(path) as file:
        plain = path.suffix == ".bin"
        raw = np.memmap(path, np.uint8, "r") if plain else np.frombuffer(file.read(), np.uint8)
    for dtype in (np.dtype("<f8"), np.dtype("<f4")):
        length, spare = divmod(len(raw), dtype.itemsize)
        for p, square in ((math.isqrt(length), True), (math.isqrt(2 * length), False)):
            at = np.arange(p)
            if spare or length != (p * p if square else p * (p + 1) // 2) or count not in (None, p):
                continue
            values = raw.view(dtype)
            diagonal = values[at * (p + 1) if square else at * (at + 3) // 2]
            if np.isnan(diagonal).all() or (np.abs(diagonal - 1) > 0.02).any():
                continue
            if square:
                return values.reshape(p, p)
            matrix = np.zeros((p, p), dtype)
            matrix[np.tri(p, dtype=bool)] = values
            return matrix
    between = f" between {count:,} variants" if count else ""
    raise ValueError(
        f"The {len(raw):,} bytes of {path} are no square or triangle of correlations{between}. "
        "It may be cut short."
    )


def _from_pairs(table: TextTable, variants: pd.DataFrame | None) -> np.ndarray | pd.DataFrame:
    if not (value := table.find("r", "unphasedr", "phasedr")[:1]):
        raise ValueError(
            f"{table.path} has no column of r, only {some(table.headings, 12)}. {SIGNED}"
        )
    if table.find("maja", "nonmaja"):
        raise ValueError(f"The signs in {table.path} are for the major alleles. {SIGNED}")
    ids = table.find("snpa", "ida")[:1] + table.find("snpb", "idb")[:1]
    places = table.find("bpa", "posa")[:1] + table.find("bpb", "posb")[:1]
    pairs = pd.concat(table.chunks([*ids, *places, *value]), ignore_index=True)
    names = pd.concat([text_of(pairs[each]) for each in ids], ignore_index=True)
    positions = np.concatenate([table.numbers(pairs[each]) for each in places] or [names.index * 0])
    if variants is None:
        wanted = pd.Index(names.iloc[np.argsort(positions, kind="stable")].unique(), name="id")
    elif "panel_row" in variants:
        wanted = pd.Index(variants["panel_id"])
    else:
        wanted = pd.Index(variants["id"])
    keys = wanted
    own = pd.Index(names)
    ids_are_ambiguous = keys.hasnans or keys.has_duplicates
    if ids_are_ambiguous and places and variants is not None and "position" in variants:
        keys = pd.MultiIndex.from_arrays([wanted.fillna("."), variants["position"].astype(float)])
        own = pd.MultiIndex.from_arrays([names.fillna("."), positions])
    first, second = np.split(keys.drop_duplicates().get_indexer(own), 2)
    both = (first >= 0) & (second >= 0)
    p = len(keys)
    r = table.numbers(pairs[value[0]])
    repeated = pd.Index((first * p + second)[both]).has_duplicates
    if keys.has_duplicates or repeated or (variants is None and wanted.hasnans):
        raise ValueError(
            f"{table.path} doesn't tell some variants apart, as their IDs are missing or repeated. "
            "Write the matrix with `--r square`."
        )
    require_memory(8.0 * p * p, f"LD between {p:,} variants", "Pass `variants`, for one locus.")
    matrix = np.where(np.eye(p, dtype=bool), 1.0, np.inf)
    matrix[first[both], second[both]] = matrix[second[both], first[both]] = r[both]
    if absent := np.count_nonzero(np.isinf(matrix)) // 2:
        raise ValueError(
            f"{table.path} lacks {absent:,} of {p * (p - 1) // 2:,} pairs. "
            "PLINK leaves out the distant and the weak, and fine-mapping needs them all: write "
            "the matrix with `--r square`."
        )
    return pd.DataFrame(matrix, wanted, wanted) if variants is None else matrix
