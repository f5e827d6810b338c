"""Each example runs and prints its finding."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from bed_reader import to_bed

EXAMPLES = Path(__file__).parents[1] / "examples"
FINDINGS = {
    "tecator": "Largest R-hat: 1.00",
    "hard_problem": "ASI as published: The chains disagree",
    "group_effects": "Between classes, the sd is 2.",
    "hand_written": "x_041",
    "diabetes": "log odds of 'Yes'",
    "doctor_visits": "Dispersion: 1.",
}


def main_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


@pytest.mark.parametrize("name", FINDINGS)
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main_of(name)()
    assert FINDINGS[name] in capsys.readouterr().out


def test_plink_files_with_missing_calls_and_traits(tmp_path, capsys):
    rng = np.random.default_rng(0)
    dosages = rng.binomial(2, 0.3, (200, 50)).astype(float)
    dosages[:, 21] = dosages[:, 20]
    trait = (dosages[:, 20] + rng.standard_normal(200)).round(3).astype(str)
    trait[:2], dosages[5, 3] = ["-9", "NA"], np.nan
    names = [f"rs{j}" for j in range(50)]
    to_bed(tmp_path / "study.bed", dosages, {"sid": names, "pheno": trait})
    main_of("plink")(str(tmp_path / "study.bed"))
    [line] = [line for line in capsys.readouterr().out.splitlines() if "rs20" in line]
    assert "rs21" in line
