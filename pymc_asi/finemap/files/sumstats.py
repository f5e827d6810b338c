"""Summary statistics, as the programs for association studies write them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, ndtri_exp

from pymc_asi.arrays import Floats
from pymc_asi.finemap.files.text import File, TextTable, chromosomes_of, text_of
from pymc_asi.inputs.checks.names import some

# The headings that each role may have, the best first. SAIGE's `Tstat` is a score, and no z.
HEADINGS = {
    "id": "rsid id snp markerid markername snpid variant_id rs",
    "chromosome": "chromosome chrom chr",
    "position": "base_pair_location pos bp position genpos",  # BOLT's GENPOS is in morgans.
    "effect_allele": "",
    "other_allele": "",
    "z": "z_stat t_stat z_or_f_stat t_or_f_stat stat zscore z",
    "beta": "beta effect b",
    "odds_ratio": "odds_ratio or hazard_ratio",
    "se": "standard_error se stderr log(or)_se",
    "p": "p_value p p-value p.value pval",
    "log_p": "neg_log_10_p_value log10p neg_log10_p",
    "n": "n obs_ct nmiss totalsamplesize n_total weight",
    "cases": "n_case n.cases",
    "controls": "n_ctrl n.controls",
    "frequency": "effect_allele_frequency a1freq a1_freq af_allele2 freq1 eaf",
    "test": "test",
    "ref": "ref",
    "alt": "alt",
}
# A heading that gives the program away, and then its effect allele's and the other's.
ALLELES = (
    ("effect_allele", "effect_allele", "other_allele"),  # GWAS-SSF
    ("ea", "ea", "nea"),
    ("allele0", "allele1", "allele0"),  # REGENIE and BOLT-LMM
    ("af_allele2 ac_allele2", "allele2", "allele1"),  # SAIGE
    ("markername", "allele1", "allele2"),  # METAL
    ("a1", "a1", "a2 a0"),  # PLINK
)
Region = tuple[str, float, float]


def read_sumstats(
    path: File, *, region: Any = None, columns: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Read the results of an association study, plain or gzipped.

    It knows GWAS-SSF, PLINK 1 and 2, REGENIE, SAIGE, BOLT-LMM and METAL by their headers. Where a
    file has several tests for a variant, the additive one is kept.

    Parameters
    ----------
    path
        The file.
    region
        Keep only this part, such as "6:31000000-32000000" or (6, 31e6, 32e6), both ends included,
        or one chromosome. The rest is never held in memory.
    columns
        For another header: the file's own name for any of "id", "chromosome", "position",
        "effect_allele", "other_allele", "z", "beta", "odds_ratio", "se", "p", "n" and "frequency".

    Returns
    -------
    pandas.DataFrame
        One row a variant: `id`, `effect_allele`, `other_allele` and `z`, and where the file has
        them `chromosome`, `position`, `n` and the effect allele's `frequency`. z is the file's
        own, or else an effect or log odds ratio over its se, or else comes from the p-value.
    """
    table, wanted = TextTable(path), None if region is None else _read_region(region)
    roles = _roles(table, columns or {})
    parts, tests = [], set()
    for chunk in table.chunks([name for names in roles.values() for name in names]):
        if "test" in roles:
            tests.update(kinds := text_of(chunk[roles["test"][0]]).dropna().unique())
            additive = [each for each in kinds if each.upper() in ("ADD", "ADD-CONDTL")]
            chunk = chunk[text_of(chunk[roles["test"][0]]).isin(additive)]
        if wanted is not None:
            chunk = _within(wanted, chunk, roles, table)
        if len(chunk):
            parts.append(_standardised(chunk, roles, table))
    if not parts:
        cure = " Check its genome build, and how it names chromosomes." * (wanted is not None)
        cure += f" Its tests are {some(sorted(tests))}, of which ADD is read." * bool(tests)
        raise ValueError(f"{path} has no variant{f' in {region!r}' * (wanted is not None)}.{cure}")
    found = pd.concat(parts, ignore_index=True)
    if found["z"].isna().all():
        raise ValueError(f"{path} gives no variant a z, or an effect with its se or p-value.")
    optional = found.columns.difference(["id", "effect_allele", "other_allele"])
    return found.drop(columns=[name for name in optional if found[name].isna().all()])


def _roles(table: TextTable, given: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns that the file has for each role."""
    roles = {role: table.find(*names.split()) for role, names in HEADINGS.items()}
    for marks, effect, other in ALLELES:
        if table.find(*marks.split()):
            roles |= {
                "effect_allele": table.find(effect),
                "other_allele": table.find(*other.split()),
            }
            break
    if "effect_allele" in given:  # What was known of the header may then be the wrong way round.
        roles |= {"other_allele": [], "frequency": []}
    for role, name in given.items():
        if role not in roles or not (found := table.find(name.lstrip("#").lower())):
            raise ValueError(
                f"`columns` maps {role!r} to {name!r}. Map one of {some(HEADINGS, 20)} to one of "
                f"the file's {some(table.first, 30)}."
            )
        roles[role] = found
    roles = {role: names if role == "id" else names[:1] for role, names in roles.items() if names}
    signed, sized = roles.keys() & {"beta", "odds_ratio"}, roles.keys() & {"se", "p", "log_p"}
    for known, what, role in (
        ("effect_allele" in roles, "which allele its effects are for", "effect_allele"),
        ("z" in roles or (signed and sized), "a z, or an effect with its se", "z"),
        ("id" in roles or roles.keys() >= {"chromosome", "position"}, "an ID or a position", "id"),
    ):
        if not known:
            raise ValueError(
                f"The header of {table.path} doesn't give {what}: it reads "
                f"{some(table.first, 30)}. It must be the first line. Name the column with "
                f"columns={{{role!r}: ...}}."
            )
    return roles


def _read_region(region: Any) -> Region:
    text = ":".join(
        f"{e:.0f}" if isinstance(e, float) else str(e) for e in np.ravel(np.array(region, object))
    )
    found = re.fullmatch(
        r"(\w+)(?::(\d+)[-:–](\d+))?", re.sub(r"[,\s]|(?<=\d)_(?=\d{3})", "", text)
    )
    if found is None or float(found[2] or 0) > float(found[3] or 0):
        raise ValueError(f"`region` must be like '6:31000000-32000000', not {region!r}.")
    return chromosomes_of(pd.Series([found[1]]))[0], float(found[2] or 0), float(found[3] or np.inf)


def _places(chunk: pd.DataFrame, roles: dict[str, list[str]]) -> tuple[pd.Series, pd.Series]:
    """As text. METAL may have them only in names such as "1:12345:A:G"."""
    if roles.keys() >= {"chromosome", "position"}:
        return chunk[roles["chromosome"][0]], chunk[roles["position"][0]]
    parts = chunk[roles["id"][-1]].str.extract(r"(?i)^((?:chr)?(?:\d{1,2}|[XY]|MT))[:_](\d+)")
    return parts[0], parts[1]


def _within(
    region: Region, chunk: pd.DataFrame, roles: dict[str, list[str]], table: TextTable
) -> pd.DataFrame:
    chromosomes, positions = _places(chunk, roles)
    if len(chunk) and "position" not in roles and positions.isna().all():
        raise ValueError(f"{table.path} has no positions, so `region` can't apply. Leave it out.")
    there = chromosomes_of(chromosomes) == region[0]
    at = table.numbers(positions[there])
    return chunk[there][(region[1] <= at) & (at <= region[2])]


def _standardised(
    chunk: pd.DataFrame, roles: dict[str, list[str]], table: TextTable
) -> pd.DataFrame:
    def numbers(role: str) -> Floats:
        return (
            table.numbers(chunk[roles[role][0]]) if role in roles else np.full(len(chunk), np.nan)
        )

    def text(role: str) -> pd.Series:
        values = pd.Series(np.nan, chunk.index, object)
        for name in roles.get(role, ()):
            values = values.where(values.notna(), text_of(chunk[name]))
        return values

    def allele(role: str) -> pd.Series:
        return text(role).map(str.upper, na_action="ignore").astype(object)

    effect, other = allele("effect_allele"), allele("other_allele")
    if "other_allele" not in roles:  # PLINK 2 tests either, or one of several alternatives.
        other = allele("ref").where(effect != allele("ref"), allele("alt"))
    with np.errstate(all="ignore"):
        beta = _first_known(numbers("beta"), np.log(numbers("odds_ratio")))
        tails = -ndtri_exp(-numbers("log_p") * np.log(10) - np.log(2)), -ndtri(numbers("p") / 2)
        z = _first_known(numbers("z"), beta / numbers("se"), *(np.sign(beta) * e for e in tails))
    chromosomes, positions = _places(chunk, roles)
    return pd.DataFrame(
        {
            "id": text("id"),
            "chromosome": chromosomes_of(chromosomes),
            "position": pd.array(table.numbers(positions).round(), "Int64"),
            "effect_allele": effect,
            "other_allele": other,
            "z": z,
            "n": _first_known(numbers("n"), numbers("cases") + numbers("controls")),
            "frequency": numbers("frequency"),
        }
    )


def _first_known(*choices: Floats) -> Floats:
    values = np.full(len(choices[0]), np.nan)
    for each in choices:
        values = np.where(np.isnan(values) & np.isfinite(each), each, values)
    return values
