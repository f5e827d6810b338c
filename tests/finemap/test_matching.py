"""A study's variants against a panel's."""

import logging

import numpy as np
import pandas as pd
import pytest

import pymc_asi as asi

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(*rows, **columns):
    """Each row is "id position effect other"."""
    found = pd.DataFrame(
        map(str.split, rows), None, ["id", "position", "effect_allele", "other_allele"]
    )
    return found.astype({"position": int}).assign(chromosome="1", **columns)


PLAIN = [f"rs{j} {j} A G" for j in range(1, 6)]
OPPOSITE = [f"rs{j} {j} T C" for j in range(1, 6)]


@pytest.mark.parametrize(
    "study, panel, sign",
    [
        ("rs9 9 A G", "rs9 9 A G", 1),
        ("rs9 9 G A", "rs9 9 A G", -1),
        ("RS9 9 g a", "rs9 9 A G", -1),
        ("rs9 9 T C", "rs9 9 A G", 1),
        ("rs9 9 C T", "rs9 9 A G", -1),
        ("rs9 9 G .", "rs9 9 A G", -1),
        (". 9 G A", "rs9 9 A G", -1),
        ("1:9:A:G 9 G A", ". 9 A G", -1),
        ("rs9 9000 G A", "rs9 9 A G", -1),
        ("rs9 9 A AT", "rs9 9 AT A", -1),
        ("rs9 9 T -", "rs9 9 AT A", 1),
        ("rs9 9 D I", "rs9 9 AT A", -1),
        ("rs9 9 CAT CA", "rs9 9 D I", -1),
    ],
)
def test_z_is_turned_to_the_panels_alleles(study, panel, sign):
    matched = asi.match_variants(table(study, *PLAIN, z=2.0, frequency=0.3), table(*PLAIN, panel))
    last = matched.iloc[-1]
    assert (last["z"], last["turned"], last["panel_row"]) == (2 * sign, sign < 0, 5)
    assert (last["frequency"], last["effect_allele"]) == (0.5 - 0.2 * sign, panel.split()[2])
    assert matched.index.is_unique and not matched.index.hasnans and "." not in matched.index


def test_a_deletion_is_no_insertion():
    study = table("1_9_TG_T 9 T TG", *PLAIN, z=2.0)
    with pytest.warns(UserWarning, match="1 whose alleles aren't the panel's"):
        assert len(asi.match_variants(study, table(*PLAIN, "1_9_T_TG 9 TG T"))) == 5
    matched = asi.match_variants(study, table(*PLAIN, "1:9:T:TG 9 TG T", "1:9:TG:T 9 T TG"))
    assert matched["z"]["1:9:TG:T"] == 2


def test_variants_at_one_place_or_under_one_id_are_told_apart_by_alleles():
    panel = table("rs1 1 A G", "rs1 1 C G", ". 2 A G", ". 3 A G")
    study = table(". 3 A G", "rs1 1 G C", ". 2 G A", "rs1 1 A G", "rs1 1 A G", z=[4, -2, -3, 1, 1])
    with pytest.warns(UserWarning, match="1 that stand more than once"):
        matched = asi.match_variants(study, panel, ambiguous="keep")
    assert matched["z"].to_dict() == {"1:1:G:A": 1, "1:1:G:C": 2, "1:2:G:A": 3, "1:3:G:A": 4}


@pytest.mark.parametrize(
    "others, frequencies, z, flagged",
    [
        (PLAIN, (np.nan, 0.1), 2, True),
        (OPPOSITE, (np.nan, 0.1), -2, True),
        (PLAIN, (0.55, 0.45), 2, True),
        (PLAIN, (0.9, 0.1), -2, False),
        (PLAIN[:3] + OPPOSITE[3:], (0.12, 0.1), 2, False),
        (PLAIN[:3] + OPPOSITE[3:], (0.55, 0.45), None, None),
        (PLAIN[:2], (np.nan, np.nan), None, None),
    ],
)
def test_a_variant_that_reads_the_same_on_both_strands(others, frequencies, z, flagged):
    study = table("rs9 9 A T", *others, z=2.0, frequency=frequencies[0])
    panel = table("rs9 9 A T", *PLAIN, frequency=frequencies[1])
    if z is None:
        with pytest.warns(UserWarning, match="1 A/T or C/G whose strand is unknown"):
            assert "rs9" not in asi.match_variants(study, panel).index
    else:
        assert list(asi.match_variants(study, panel).loc["rs9", ["z", "ambiguous"]]) == [z, flagged]
    assert asi.match_variants(study, panel, ambiguous="keep").loc["rs9", "z"] == 2
    with pytest.warns(UserWarning, match="strand is unknown"):
        assert "rs9" not in asi.match_variants(study, panel, ambiguous="drop").index


def test_it_says_what_it_turned_and_dropped(caplog):
    rows = "rs1 1 G A", "rs2 2 T C", "rs3 3 A C", "rs4 4 A G", "rs5 5 A G", "rs5 5 A G", "rs7 7 A G"
    study = table(*rows, z=[1, 2, 3, np.nan, 5, 6, 7])
    with pytest.warns(UserWarning, match="Matched 2 of the study's 7 variants, and turned 1"):
        counts = asi.match_variants(study, table(*PLAIN)).attrs["counts"]
    ones = dict.fromkeys(["turned", "other strand", "absent", "no z", "other alleles"], 1)
    assert counts == ones | {"repeated": 2, "ambiguous": 0, "flagged": 0}
    with caplog.at_level(logging.INFO, "pymc.asi"):
        asi.match_variants(study.iloc[[0, 6]], table(*PLAIN))
    assert "Dropped 1 that the panel lacks" in caplog.text


def test_places_that_agree_by_chance_in_two_builds_are_no_match():
    study = table("rs1 11 A G", "rs2 12 A G", "rs8 3 A G", z=1.0)
    assert list(asi.match_variants(study, table(*PLAIN)).index) == ["rs1", "rs2"]


def test_a_whole_genome_is_matched_like_its_part():
    study = table(*(f"rs{j} {j} G A" for j in range(200, 0, -1)), z=np.arange(200.0, 0, -1))
    assert list(asi.match_variants(study, table(*PLAIN))["z"]) == [-1, -2, -3, -4, -5]


@pytest.mark.parametrize(
    "study, message",
    [
        (table("rs8 8 A G", z=1.0), "None of the study's 1 variants is left: 1 that the panel"),
        (table("rs1 1 A G"), "lacks the column 'z'"),
        (table("rs1 1 A G", z=1.0).drop(columns=["id", "position"]), "needs the column 'id'"),
        ("study.txt", "must be a table"),
    ],
)
def test_bad_tables(study, message):
    with pytest.raises((ValueError, TypeError), match=message):
        asi.match_variants(study, table(*PLAIN))
