"""Which variants affect a trait? Fine-mapping from PLINK files.

Usage: python plink.py STUDY.bed

The trait is the sixth column of STUDY.fam, where -9 and NA mean missing. As in PLINK, a trait of
only 0, 1 and 2 is a status: missing, control and case. One of only 0 and 1 is control and case.
"""

import sys

import numpy as np
import pandas as pd
from bed_reader import open_bed

import pymc_asi as asi

MISSING_CALL = -127
MISSING_TRAIT = -9


def main(path: str) -> None:
    with open_bed(path) as bed:
        trait = pd.to_numeric(pd.Series(bed.pheno).replace("NA", np.nan)).to_numpy()
        measured = ~np.isnan(trait) & (trait != MISSING_TRAIT)
        if set(trait[measured]) == {0, 1, 2}:
            measured &= trait != 0
        dosages = bed.read(np.s_[measured, :], dtype="int8")  # One byte each, and used as it is.
        names = pd.Index(bed.sid)
        if not names.is_unique:  # Often "." for every variant without an ID.
            names = pd.Index([f"{name}#{line}" for line, name in enumerate(names, start=1)])
    for variant in dosages.T:
        missing = variant == MISSING_CALL
        variant[missing] = np.bincount(variant[~missing], minlength=1).argmax()

    case_control = set(trait[measured]) in ({1, 2}, {0, 1})
    X = pd.DataFrame(dosages, columns=names, copy=False)
    family = "bernoulli" if case_control else "normal"
    idata = asi.fit(X, trait[measured], family=family, random_seed=1, progressbar=False)
    print(asi.credible_sets(idata).round(2).to_string())


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
