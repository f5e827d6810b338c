"""Each example runs and prints its finding."""

import runpy
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from bed_reader import to_bed

import pymc_asi as asi

EXAMPLES = Path(__file__).parents[1] / "examples"
FINDINGS = {
    "tecator": "Largest R-hat: 1.00",
    "hard_problem": "ASI as published: The chains disagree",
    "group_effects": "Between classes, the sd is 2.",
    "hand_written": "x_041",
    "diabetes": "log odds of 'Yes'",
    "doctor_visits": "Dispersion: 1.",
}
LONG = ("group_effects", "hand_written", "hard_problem", "doctor_visits")


def main_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in LONG)) for name in FINDINGS]
)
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


@pytest.mark.parametrize(("control", "case", "missing"), [("1", "2", "0"), ("0", "1", "-9")])
def test_a_plink_status_is_binary_without_its_missing_rows(
    tmp_path, monkeypatch, control, case, missing
):
    rng = np.random.default_rng(0)
    dosages = rng.binomial(2, 0.3, (100, 5)).astype(float)
    status = [missing] * 10 + [control, case] * 45
    to_bed(tmp_path / "study.bed", dosages, {"pheno": status})
    fit = Mock(wraps=asi.fit)
    monkeypatch.setattr(asi, "fit", fit)
    main_of("plink")(str(tmp_path / "study.bed"))
    assert fit.call_args.kwargs["family"] == "bernoulli"
    assert list(fit.call_args.args[1]) == [float(control), float(case)] * 45
