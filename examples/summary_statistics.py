"""Which variants of a locus are causal? Fine-mapping from PLINK's summary and LD files.

Usage: python summary_statistics.py SUMMARY LOCUS.ld LOCUS.bim [PANEL_SIZE]

SUMMARY comes from `plink2 --glm`, or from `plink --linear` or `--logistic`. The other two come
from `plink --keep-allele-order --r square --make-just-bim`. Give PANEL_SIZE if they are for other
people than the study's. It prints the credible sets, and draws locus.png.
"""

import sys

import numpy as np
import pandas as pd

import pymc_asi as asi

HEADINGS = {"SNP": "ID", "NMISS": "OBS_CT", "STAT": "Z", "T_STAT": "Z", "Z_STAT": "Z"}
BIM = ["chromosome", "ID", "centimorgans", "position", "counted", "other"]


def read(path: str, **options: object) -> pd.DataFrame:
    try:
        return pd.read_csv(path, sep=r"\s+", **options).dropna(axis=1, how="all")
    except ValueError as error:
        sys.exit(f"{path} is not as PLINK writes it, in plain text with spaces or tabs: {error}")


def read_summary(path: str) -> pd.DataFrame:
    table = read(path, dtype=str).rename(
        columns=lambda name: HEADINGS.get(name.upper(), name.upper())
    )
    if absent := {"ID", "A1", "OBS_CT", "Z"} - set(table.columns):
        sys.exit(
            f"{path} lacks {sorted(absent)}. Its first line must be PLINK's header, but reads "
            f"{list(table.columns)}."
        )
    table = table[table["TEST"].str.upper() == "ADD"] if "TEST" in table else table
    try:
        table = table.astype({"Z": float, "OBS_CT": float}).dropna(subset="Z")
    except ValueError as error:
        sys.exit(f"{path} has a statistic or a count that is no number: {error}")
    return table.drop_duplicates("ID", keep=False).set_index("ID")


def main(summary_path: str, ld_path: str, bim_path: str, panel_size: str | None = None) -> None:
    variants, ld = read(bim_path, header=None, dtype=str), read(ld_path, header=None, dtype=float)
    if variants.shape[1] != len(BIM) or len(variants) != len(ld):
        sys.exit(
            f"{bim_path} must have six columns, and a line for each of the {len(ld)} of {ld_path}."
        )
    ld = ld.reindex(columns=range(len(ld))).to_numpy()  # A variant that doesn't vary is all NaN.
    variants = variants.set_axis(BIM, axis=1)
    study = read_summary(summary_path).reindex(variants["ID"]).reset_index(drop=True)

    counted, other, tested = (
        each.str.upper() for each in (variants["counted"], variants["other"], study["A1"])
    )
    matched = (tested == counted) | (tested == other)
    for allele in (study[name].str.upper() for name in ("REF", "ALT") if name in study):
        matched &= (allele == counted) | (allele == other)
    kept = np.flatnonzero(
        matched & ~variants["ID"].duplicated(keep=False) & ~np.isnan(ld.diagonal())
    )
    print(
        f"{len(kept)} of {len(variants)} variants have a statistic for the same name and alleles."
    )
    if not len(kept):
        sys.exit("Check that the files name their variants alike, and are on one strand.")

    z = (study["Z"] * np.where(tested == counted, 1, -1)).set_axis(variants["ID"]).iloc[kept]
    n, panel = study["OBS_CT"].iloc[kept].median(), None if panel_size is None else int(panel_size)
    idata = asi.fine_map(
        z, ld[np.ix_(kept, kept)], n, panel_size=panel, random_seed=1, progressbar=False
    )
    print(asi.credible_sets(idata).round(2).to_string())
    upper, _ = asi.plot_locus(idata, variants["position"].iloc[kept].astype(float).to_numpy())
    upper.figure.savefig("locus.png")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (4, 5) else sys.exit(__doc__)
