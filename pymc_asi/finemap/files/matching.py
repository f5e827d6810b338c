"""A study's variants, matched to a panel's and turned to its alleles."""

import logging
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.checks.names import some
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import require_choice
from pymc_asi.finemap.files.text import chromosomes_of, parts_of_ids, text_of
from pymc_asi.tables.frames import to_pandas

COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
CLEAR_FREQUENCY = 0.4  # Of the minor allele, in both, for it to tell an A/T variant's strand.
FEWEST_FOR_STRAND = 5  # Other variants, all on one strand, for it to be taken as the file's.
PLACE = ["chromosome", "position"]
REASONS = {
    "absent": "that the panel lacks",
    "no z": "with no z",
    "other alleles": "whose alleles aren't the panel's",
    "repeated": "that stand more than once",
    "ambiguous": "A/T or C/G whose strand is unknown",
}


def match_variants(study: Any, panel: Any, *, ambiguous: str = "infer") -> pd.DataFrame:
    """Keep the study's variants that the panel has, with z turned to the panel's alleles.

    Variants are matched by ID or by position, and then by their alleles: in either order, on
    either strand, in either case, and for indels also as I and D or with a dash. An insertion is
    told from a deletion where both reference alleles are known, as from IDs like 1_100_TG_T. It
    logs how many it turned and dropped, and warns if any that the panel has had to go.

    Parameters
    ----------
    study, panel
        What `read_sumstats` and `read_variants` returned, or tables with the same columns.
    ambiguous
        For A/T and C/G variants, which read the same on both strands. "infer" goes by the
        frequencies, if both tables have them and they are far from a half. Failing that it goes by
        the other variants, if they are all on one strand, and otherwise drops the variant. "drop"
        drops them all, and "keep" takes them to be on the panel's strand.

    Returns
    -------
    pandas.DataFrame
        The study's rows, indexed by `id` in the panel's order, with the panel's alleles.
        `panel_row` is each one's row of the LD matrix and `panel_id` its ID there. `turned` says
        that `z`, and any `beta` and `frequency`, were turned round. `ambiguous` flags the A/T and
        C/G variants that no frequency settled. `attrs["counts"]` has what was logged.

    Examples
    --------
    With the tables from the examples of `read_sumstats` and `read_variants`. The panel counts
    rs2's other allele:

    >>> matched = asi.match_variants(study, panel)
    >>> matched["z"].tolist()
    [4.5, 1.5]
    """
    require_choice("ambiguous", ambiguous, ("infer", "drop", "keep"))
    study = _table(study, "study", "z")
    panel = _table(panel, "panel")
    if "trait" in study and study["trait"].nunique() > 1:
        traits = study["trait"].dropna().unique()
        raise ValueError(
            f"`study` has {len(traits):,} traits: {some(traits, 3)}. Keep the rows of one, as in "
            f"study[study['trait'] == {traits[0]!r}]."
        )
    theirs = _keys(panel).drop_duplicates()
    ours = _keys(_near(study, theirs))
    pairs = _candidates(ours, theirs)
    left = {"absent": pairs["row"].nunique()}
    pairs = pairs[study["z"].notna().to_numpy()[pairs["row"]]]
    left["no z"] = pairs["row"].nunique()
    pairs = _oriented(pairs, ours, theirs)
    left["other alleles"] = pairs["row"].nunique()
    pairs = _one_to_one(pairs, study)
    left["repeated"] = len(pairs)
    pairs = _settled(pairs, study, panel, ambiguous).sort_values("panel_row")
    left["ambiguous"] = len(pairs)
    dropped = dict(zip(left, (-np.diff([len(study), *left.values()])).tolist(), strict=True))
    matched = _turned(pairs, study, panel)
    counts = {"turned": int(matched["turned"].sum()), "other strand": int(pairs["strand"].sum())}
    counts["flagged"] = int(matched["ambiguous"].sum())
    _report(len(matched), len(study), counts, dropped)
    matched.attrs = {"counts": counts | dropped, "panel_variants": len(panel)}
    return matched


def _table(table: Any, argument: str, *further: str) -> pd.DataFrame:
    table = to_pandas(table, argument)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"`{argument}` must be a table, from `read_sumstats` or `read_variants`.")
    table = table.reset_index(drop="id" in table or table.index.name != "id")
    if lacking := [name for name in ("effect_allele", *further) if name not in table]:
        raise ValueError(f"`{argument}` lacks the column {some(lacking)}. Rename its own to that.")
    if "id" not in table and not set(PLACE) <= set(table):
        raise ValueError(f"`{argument}` needs the column 'id', or 'chromosome' and 'position'.")
    return table


def _near(study: pd.DataFrame, panel: pd.DataFrame) -> pd.DataFrame:
    """A quick cut of a whole genome, which keeps every variant that could match."""
    if len(study) < 10 * len(panel):
        return study
    keys = study.reindex(columns=["id", "position"])
    named = keys["id"].astype(str).str.lower().isin(panel["id"].dropna())
    return study[named | pd.to_numeric(keys["position"]).isin(panel["position"].dropna())]


def _keys(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reindex(
        columns=["id", *PLACE, "effect_allele", "other_allele", "reference_allele"]
    )
    cases = {"id": str.lower, "effect_allele": str.upper, "other_allele": str.upper}
    keys = {
        name: text_of(table[name]).map(case, na_action="ignore").astype(object)
        for name, case in cases.items()
    }
    position = pd.to_numeric(table["position"]).astype(float)
    places = {
        "chromosome": chromosomes_of(table["chromosome"]),
        "position": position.where(position > 0),
    }
    given = text_of(table["reference_allele"])
    reference = given.where(given.notna(), parts_of_ids(keys["id"])["ref"])
    return pd.DataFrame(
        keys | places | {"reference_length": reference.map(len, na_action="ignore")}
    )


def _candidates(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Pairs of rows. `merit` is 2 for one ID, plus 1 for one place."""

    def alike_in(columns: list[str]) -> pd.DataFrame:
        left = ours[columns].dropna().reset_index(names="row")
        right = theirs[columns].dropna().reset_index(names="panel_row")
        return left.merge(right)[["row", "panel_row"]]

    named = alike_in(["id"])
    placed = alike_in(PLACE)
    our_positions = ours["position"][named["row"]].to_numpy()
    gaps = our_positions - theirs["position"][named["panel_row"]].to_numpy()
    if (np.abs(gaps) > 0).sum() > (gaps == 0).sum():  # Two builds, in which places agree by chance.
        placed = placed[:0]
    pairs = pd.concat([named.assign(merit=2), placed.assign(merit=1)])
    return pairs.groupby(["row", "panel_row"], as_index=False).sum()


def _oriented(pairs: pd.DataFrame, ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Those whose alleles agree, with the `sign` of z, and whether on the other `strand`."""
    alleles = (
        table.loc[pairs[rows], ["effect_allele", "other_allele"]].fillna("").to_numpy()
        for table, rows in ((ours, "row"), (theirs, "panel_row"))
    )
    found = [_orientation(*own, *other) for own, other in zip(*alleles, strict=True)]
    sign, strand, either = np.array(found, int).reshape(-1, 3).T
    sign[_is_opposite_indel(ours.loc[pairs["row"]], theirs.loc[pairs["panel_row"]])] = 0
    pairs = pairs.assign(sign=sign, strand=strand > 0, either=either > 0)
    return pairs.assign(merit=pairs["merit"] - 4 * strand)[sign != 0]


def _is_opposite_indel(ours: pd.DataFrame, theirs: pd.DataFrame) -> np.ndarray:
    """One is an insertion and the other a deletion, though their alleles are the same two."""

    def growth(keys: pd.DataFrame) -> np.ndarray:
        lengths = keys[["effect_allele", "other_allele"]].map(len, na_action="ignore").astype(float)
        return (lengths.sum(axis=1, skipna=False) - 2 * keys["reference_length"]).to_numpy(float)  # type: ignore[no-any-return]

    return growth(ours) * growth(theirs) < 0


def _orientation(effect: str, other: str, first: str, second: str) -> tuple[int, bool, int]:
    """The sign, or 0; whether it takes the other strand; and whether either would do."""
    if not (effect and first and second):
        return 0, False, False
    if {effect, other} & {"I", "D"} or {first, second} & {"I", "D"}:
        effect, other = _by_length(effect, other)
        first, second = _by_length(first, second)
    elif other:
        effect, other = _trimmed(effect, other)
        first, second = _trimmed(first, second)
    single = {first, second} <= COMPLEMENT.keys()
    opposite = COMPLEMENT.get(effect, "?"), COMPLEMENT.get(other, other and "?")
    for strand, (one, two) in enumerate([(effect, other), opposite][: 1 + single]):
        for sign, (its, rest) in ((1, (first, second)), (-1, (second, first))):
            if one == its and two in (rest, ""):
                return sign, bool(strand), single and COMPLEMENT[first] == second
    return 0, False, False


def _trimmed(one: str, two: str) -> tuple[str, str]:
    """An indel may be written with the bases before it, or with a dash."""
    shared = sum(takewhile(bool, map(str.__eq__, one, two)))
    return one[shared:] or "-", two[shared:] or "-"


def _by_length(one: str, two: str) -> tuple[str, str]:
    lengths = len(one.strip("-")), len(two.strip("-"))
    if {one, two} & {"I", "D"} or not two or lengths[0] == lengths[1]:
        return one, two
    return ("I", "D") if lengths[0] > lengths[1] else ("D", "I")


def _one_to_one(pairs: pd.DataFrame, study: pd.DataFrame) -> pd.DataFrame:
    """The best match of each, unless there are two. A line that is merely repeated counts once."""
    for side in ("row", "panel_row"):
        pairs = pairs[pairs["merit"] == pairs.groupby(side)["merit"].transform("max")]
    pairs = pairs[~pairs["row"].duplicated(keep=False)]
    pairs = pairs.assign(z=pairs["sign"] * study["z"].to_numpy()[pairs["row"]])
    return pairs.drop_duplicates(["panel_row", "z"]).drop_duplicates("panel_row", keep=False)


def _settled(
    pairs: pd.DataFrame, study: pd.DataFrame, panel: pd.DataFrame, ambiguous: str
) -> pd.DataFrame:
    either = pairs["either"].to_numpy()
    if ambiguous != "infer":
        return pairs if ambiguous == "keep" else pairs[~either]

    def above_half(table: pd.DataFrame, rows: pd.Series) -> np.ndarray:
        frequencies = table.reindex(columns=["frequency"])["frequency"]
        return np.asarray(frequencies.to_numpy(float, na_value=np.nan)[rows] - 0.5)

    # Frequencies far from ½ tell the strand. The rest follow the other variants, if those agree.
    own = above_half(study, pairs["row"])
    other = above_half(panel, pairs["panel_row"])
    clear = either & (np.minimum(np.abs(own), np.abs(other)) > 0.5 - CLEAR_FREQUENCY)
    strand = np.where(clear, pairs["sign"] * own * other < 0, pairs["strand"])
    lengths = [panel[allele].astype(str).str.len() for allele in ("effect_allele", "other_allele")]
    is_snp = (lengths[0] == 1) & (lengths[1] == 1)
    known = strand[(clear | ~either) & is_snp.to_numpy()[pairs["panel_row"]]]
    unanimous = len(known) >= FEWEST_FOR_STRAND and known.all() == known.any()
    strand = np.where(either & ~clear, known.any(), strand)
    sign = np.where(either & strand, -pairs["sign"], pairs["sign"])
    pairs = pairs.assign(sign=sign, strand=strand, either=either & ~clear)
    return pairs if unanimous else pairs[~pairs["either"]]


def _turned(pairs: pd.DataFrame, study: pd.DataFrame, panel: pd.DataFrame) -> pd.DataFrame:
    matched = study.iloc[pairs["row"]].reset_index(drop=True)
    theirs = panel.iloc[pairs["panel_row"]].reset_index(drop=True)
    sign = pairs["sign"].to_numpy()
    for name in {"z", "beta"} & set(matched):
        matched[name] = sign * matched[name]
    if "frequency" in matched:
        matched["frequency"] = matched["frequency"].where(sign > 0, 1.0 - matched["frequency"])
    for name in (*PLACE, "effect_allele", "other_allele"):
        if name in theirs:
            matched[name] = theirs[name]
    ids = [text_of(each.reindex(columns=["id"])["id"]) for each in (theirs, matched)]
    parts = matched.reindex(columns=[*PLACE, "other_allele", "effect_allele"]).astype(object)
    spelt = [":".join(map(str, row.dropna())) for _, row in parts.iterrows()]
    names = pd.Series(spelt, dtype=object)
    for each in reversed(ids):
        names = each.where(each.notna() & ~each.duplicated(keep=False), names)
    names = names.where(
        ~names.duplicated(keep=False), names + "#" + pairs["panel_row"].astype(str).to_numpy()
    )
    notes = {"panel_row": pairs["panel_row"].to_numpy(), "panel_id": ids[0], "turned": sign < 0}
    matched = matched.assign(**notes, ambiguous=pairs["either"].to_numpy())
    return matched.drop(columns="id", errors="ignore").set_axis(pd.Index(names, name="id"))


def _report(kept: int, total: int, counts: dict[str, int], dropped: dict[str, int]) -> None:
    reasons = ", ".join(f"{count:,} {REASONS[name]}" for name, count in dropped.items() if count)
    if not kept:
        raise ValueError(
            f"None of the study's {total:,} variants is left: {reasons}. Check that the two name "
            "their variants alike, or have one genome build."
        )
    message = (
        f"Matched {kept:,} of the study's {total:,} variants, and turned {counts['turned']:,} to "
        f"the panel's alleles. {counts['other strand']:,} were on the other strand."
    )
    if counts["flagged"]:
        message += f" The strand of {counts['flagged']:,} A/T or C/G is assumed: see `ambiguous`."
    if reasons:
        message += f" Dropped {reasons}."
    if total - kept > dropped["absent"]:
        warn(message)
    else:
        logging.getLogger("pymc.asi").info(message)
