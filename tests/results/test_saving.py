"""Results in netCDF files, including files that earlier releases wrote."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_asi as asi
from pymc_asi.results.stored.format import FORMAT_VERSION
from tests import problems
from tests.harness import LIMIT, fit, marginal_model, sample

SAVED = Path(__file__).parent / "saved"
X, Y = problems.correlated(4)
FRAME = pd.DataFrame(X, columns=["a", "b", "größe", "d"]).assign(f=list("uv") * 20)


def answers(idata):
    predicted = asi.predict(idata, FRAME[:3], kind="observation", random_seed=0)
    return {
        "summary": asi.summary(idata).iloc[:, :8].to_csv(float_format="%.9g"),
        "sets": asi.credible_sets(idata, 0.9).to_csv(float_format="%.9g"),
        "models": asi.top_models(idata, 3).to_csv(float_format="%.9g"),
        "mean": asi.predict(idata, FRAME[:3]).mean(("chain", "draw")).values.round(9).tolist(),
        "shape": list(predicted.shape),
    }


def make(door):
    if door == "fit":
        return fit(FRAME, Y, always=["a"], chains=2, draws=100)
    with marginal_model(FRAME, Y):
        return asi.recover(sample(asi.ASIStep(), 150), random_seed=0)


@pytest.mark.parametrize("door", ["fit", "sample"])
@pytest.mark.long
def test_another_process_reads_the_same_answers(door, tmp_path):
    idata = make(door)
    idata.to_netcdf(tmp_path / "result.nc")
    code = (
        "import sys, json, arviz; from tests.results.test_saving import answers;"
        "print(json.dumps(answers(arviz.from_netcdf(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", code, str(tmp_path / "result.nc")]
    done = subprocess.run(command, capture_output=True, check=True, cwd=SAVED.parents[2])
    assert json.loads(done.stdout.splitlines()[-1]) == answers(idata)


@pytest.mark.parametrize(
    "name",
    [
        "format1-fit-arviz0",
        "format1-sample-arviz1",
        "format2-formula-arviz1",
        "format3-formula-arviz1",
        "format4-formula-arviz1",
    ],
)
def test_a_saved_result_opens_on_either_generation(name):
    expected = json.loads((SAVED / f"{name}.json").read_text(encoding="utf-8"))
    assert answers(az.from_netcdf(SAVED / f"{name}.nc")) == expected


@pytest.mark.parametrize("path", sorted(SAVED.glob("*-f[io]*.nc")), ids=lambda path: path.stem)
def test_a_saved_result_is_fitted_again_under_its_own_prior(path, monkeypatch):
    """Asked for the g that it had, `sensitivity` must run to the answer that was saved."""
    idata = az.from_netcdf(path)
    stored = idata["selection"]
    assert json.loads(stored.attrs["priors"])["g"] == "HalfCauchy(1)"
    monkeypatch.setattr(sys.modules["pymc_asi.other_priors"], "_reweighted", lambda *_: None)
    with warnings.catch_warnings(action="ignore"):
        [again] = asi.sensitivity(idata, g=[pm.HalfCauchy.dist(1)], random_seed=0).T.values
    error = np.hypot(stored["mcse"], stored.attrs["tolerance"])
    assert (np.abs(again - stored["pip"]) < LIMIT * error).all()


def test_a_formula_of_format_2_predicts_as_it_was_fitted_and_names_its_faults():
    idata, i = az.from_netcdf(SAVED / "format2-faults-arviz1.nc"), np.arange(40)
    table = pd.DataFrame({"k": i % 7, "few": i % 3, "flags": i % 8, "x": np.cos(i)}, 100 + i)
    table = table.assign(arm=np.where(i % 2, "arm A", "arm B"), f=np.array(list("uvw"))[i // 2 % 3])
    with warnings.catch_warnings(record=True, action="always") as caught:
        predicted = asi.predict(idata, table)
    faults = [
        str(each.message).split("'")[2] for each in caught if "Fit it again" in str(each.message)
    ]
    assert faults == ["k ^ 2", "flags & 4", "`arm` B", "poly(few, 3)"]
    stored = idata["selection"]
    beta = idata.posterior["beta"].values[..., stored["stored_column"].values]
    fitted = stored["intercept"].values[..., None] + beta @ stored["X"].values.T
    np.testing.assert_allclose(predicted, fitted, atol=1e-9)
    assert asi.recover(idata, log_likelihood=True).log_likelihood["row"][0] == 100


def test_a_result_records_how_it_was_made():
    idata = make("fit")
    notes = idata["selection"].attrs
    assert (notes["format_version"], notes["random_seed"]) == (FORMAT_VERSION, "1")
    assert notes["library_version"] == asi.__version__
    assert json.loads(notes["priors"]) == {
        "g": "HalfCauchy(1)",
        "h": "Beta(1, 1) up to 0.5",
        "slab": "student",
    }
    notes["format_version"] = np.int64(FORMAT_VERSION + 1)
    with pytest.raises(ValueError, match="Upgrade pymc-asi"):
        asi.summary(idata)
