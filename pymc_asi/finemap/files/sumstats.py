"""Summary statistics, as the programs for association studies write them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.finemap.files.headers import KNOWN, Roles, lacking, roles_in
from pymc_asi.finemap.files.statistics import SAMPLED_ROWS, STATISTICS, Digits, most_exact_z
from pymc_asi.finemap.files.text import (
    File,
    TextTable,
    chromosomes_of,
    key_of,
    parts_of_ids,
    text_of,
)

VCF_FIELDS = {"ES": "beta", "SE": "se", "LP": "log_p", "EZ": "z", "SS": "n", "AF": "frequency"}
ADDITIVE = ("ADD", "ADD-CONDTL")
Region = tuple[str, float, float]


def read_sumstats(
    path: File, *, region: Any = None, columns: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Read the results of an association study.

    It knows GWAS-SSF, GWAS-VCF, PLINK 1 and 2, REGENIE, SAIGE, BOLT-LMM, GCTA, METAL, FinnGen, the
    PGC, GTEx and tensorQTL by their headers. Where a file has several tests for a variant, the
    additive one is kept.

    Parameters
    ----------
    path
        The file: plain text, or compressed by gzip, bgzip, bzip2, xz or zstd.
    region
        Keep only this part, such as "6:31000000-32000000" or (6, 31e6, 32e6), both ends included,
        or one chromosome. The rest is never held in memory.
    columns
        For another header: the file's own name for any of "id", "chromosome", "position",
        "effect_allele", "other_allele", "z", "chi_square", "beta", "odds_ratio", "se", "p",
        "log_p", "n" and "frequency". A statistic that is named is used in place of the others.
        FINEMAP's .z file needs its "effect_allele" named, and a GWAS-VCF of several studies the
        "values" of one.

    Returns
    -------
    pandas.DataFrame
        One row a variant: `id`, `effect_allele`, `other_allele` and `z`. Where the file has them,
        also `chromosome`, `position`, `n`, the effect allele's `frequency`, an indel's
        `reference_allele`, and the `trait`, such as a gene. z is from the most exact of the file's
        statistics, and is NaN where its test failed.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pymc_asi as asi
    >>> _ = Path("study.txt").write_text("SNP A1 A2 Z\\nrs1 A G 4.5\\nrs2 T C -1.5\\n")
    >>> study = asi.read_sumstats("study.txt")
    >>> study["z"].tolist()
    [4.5, -1.5]
    """
    columns = columns or {}
    table = TextTable(path, {*KNOWN, *map(key_of, columns.values())})
    roles = roles_in(table, columns)
    wanted = None if region is None else _read_region(region)
    parts = []
    tests = set()
    digits: dict[str, Digits] = {}
    for chunk in table.chunks([at for places in roles.values() for at in places]):
        if "test" in roles:
            kinds = text_of(chunk[roles["test"][0]])
            found = kinds.dropna().unique()
            tests.update(found)
            chunk = chunk[kinds.isin([each for each in found if each.upper() in ADDITIVE])]
        if not digits and len(chunk):  # Before a region is cut out, which must not change them.
            texts = _by_role(chunk[:SAMPLED_ROWS], roles)
            digits = {role: Digits.of(texts[role]) for role in STATISTICS if role in texts}
        if wanted is not None:
            chunk = _within(wanted, chunk, roles, table)
        if len(chunk):
            parts.append(_standardised(chunk, roles, digits, table))
    if not parts:
        message = f"{path} has no variant"
        if wanted is not None:
            message += f" in {region!r}. Check its genome build, and how it names chromosomes"
        if tests:
            message += f". Its tests are {some(sorted(tests))}, of which ADD is read"
        raise ValueError(f"{message}.")

    variants = pd.concat(parts, ignore_index=True)
    if variants["z"].isna().all():
        raise ValueError(f"{path} gives no variant a z, or an effect with its se or p-value.")
    if variants["effect_allele"].isna().all():
        raise lacking(table, "effect_allele", "which allele its effects are for")
    optional = variants.columns.difference(["id", "effect_allele", "other_allele"])
    return variants.drop(columns=[name for name in optional if variants[name].isna().all()])


def _read_region(region: Any) -> Region:
    text = ":".join(
        f"{e:.0f}" if isinstance(e, float) else str(e) for e in np.ravel(np.array(region, object))
    )
    found = re.fullmatch(
        r"(\w+)(?::(\d+)[-:–](\d+))?", re.sub(r"[,\s]|(?<=\d)_(?=\d{3})", "", text)
    )
    if found is None or float(found[2] or 0) > float(found[3] or 0):
        raise ValueError(f"`region` must be like '6:31000000-32000000', not {region!r}.")
    return found[1], float(found[2] or 0), float(found[3] or np.inf)


def _by_role(chunk: pd.DataFrame, roles: Roles) -> dict[str, pd.Series]:
    """As text. A GWAS-VCF has several in one column, and each line says which."""
    texts = {role: chunk[places[0]] for role, places in roles.items()}
    if "values" in texts:
        pairs = zip(texts["format"].fillna(""), texts["values"].fillna(""), strict=True)
        rows = [
            dict(zip(keys.split(":"), values.split(":"), strict=False)) for keys, values in pairs
        ]
        fields = pd.DataFrame(rows, chunk.index, list(VCF_FIELDS), object)
        texts |= {role: text_of(fields[key]) for key, role in VCF_FIELDS.items()}
    return texts


def _places(chunk: pd.DataFrame, roles: Roles, table: TextTable) -> tuple[pd.Series, pd.Series]:
    """The chromosomes, and the positions as text. Some files have them only in their IDs."""
    if roles.keys() >= {"chromosome", "position"}:
        chromosomes = chunk[roles["chromosome"][0]]
        positions = chunk[roles["position"][0]]
    else:
        parts = parts_of_ids(chunk[roles["id"][-1]])
        chromosomes = parts["chromosome"]
        positions = parts["position"]
    return _chromosomes(chromosomes, table), positions


def _chromosomes(names: pd.Series, table: TextTable) -> pd.Series:
    """GWAS-SSF's 25 is not PLINK's."""
    names = chromosomes_of(names)
    return names.mask(names == "XY", "MT") if table.find("basepairlocation") else names


def _within(region: Region, chunk: pd.DataFrame, roles: Roles, table: TextTable) -> pd.DataFrame:
    chromosome, start, end = region
    chromosomes, positions = _places(chunk, roles, table)
    if len(chunk) and "position" not in roles and positions.isna().all():
        raise ValueError(f"{table.path} has no positions, so `region` can't apply. Leave it out.")
    there = chromosomes == _chromosomes(pd.Series([chromosome]), table)[0]
    at = table.numbers(positions[there])
    return chunk[there][(start <= at) & (at <= end)]


def _standardised(
    chunk: pd.DataFrame, roles: Roles, digits: Mapping[str, Digits], table: TextTable
) -> pd.DataFrame:
    if "effect_allele" in roles:  # A line without one is a footnote, or holds units or totals.
        chunk = chunk[chunk[roles["effect_allele"][0]].notna()]
    texts = _by_role(chunk, roles)
    absent = pd.Series(np.nan, chunk.index, object)

    def numbers(role: str) -> Floats:
        return table.numbers(texts.get(role, absent))

    z = most_exact_z(texts, digits, table.numbers)
    if "remark" in texts:  # REGENIE's.
        z[texts["remark"].astype(str).str.contains("TEST_FAIL", na=False)] = np.nan
    ids = absent
    for at in roles.get("id", ()):
        ids = ids.where(ids.notna(), text_of(chunk[at]))
    chromosomes, positions = _places(chunk, roles, table)
    sizes = numbers("n")
    sizes = np.where(np.isnan(sizes), numbers("cases") + numbers("controls"), sizes)
    return pd.DataFrame(
        {
            "id": ids,
            "chromosome": chromosomes,
            "position": pd.array(table.numbers(positions).round(), "Int64"),
            **_alleles(chunk, roles, table),
            "z": z,
            "n": sizes,
            "frequency": numbers("frequency"),
            "trait": text_of(texts.get("trait", absent)),
        }
    )


def _alleles(chunk: pd.DataFrame, roles: Roles, table: TextTable) -> dict[str, pd.Series]:
    absent = pd.Series(np.nan, chunk.index, object)

    def allele(role: str) -> pd.Series:
        if role not in roles:
            return absent
        return text_of(chunk[roles[role][0]]).map(str.upper, na_action="ignore").astype(object)

    effect = allele("effect_allele")
    other = allele("other_allele")
    if "effect_allele" not in roles:
        spelt = parts_of_ids(chunk[roles["id"][-1]])
        effect = spelt["alt"]
        other = spelt["ref"]
    elif "other_allele" not in roles:  # PLINK 2 tests either, or one of several alternatives.
        other = allele("ref").where(effect != allele("ref"), allele("alt"))

    # Only the reference tells an insertion from a deletion. PLINK's own REF may be a guess.
    reference = absent.copy()
    is_indel = effect.map(len, na_action="ignore") != other.map(len, na_action="ignore")
    is_indel &= other.notna()
    if "ref" in roles and roles["ref"] == roles.get("other_allele"):
        reference[is_indel] = other[is_indel]
    elif "id" in roles:
        reference[is_indel] = parts_of_ids(chunk.loc[is_indel, roles["id"][-1]])["ref"]
    return {"effect_allele": effect, "other_allele": other, "reference_allele": reference}
