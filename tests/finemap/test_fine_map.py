"""Fine-mapping from summary statistics."""

import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

import pymc_asi as asi
from pymc_asi.engine import Prior, Slab, model_probabilities
from pymc_asi.engine.collapsed.posterior import products
from pymc_asi.finemap.locus import read_locus
from pymc_asi.finemap.summaries import read_summaries
from tests import exact
from tests.harness import assert_exact, assert_mean, assert_pip, sample
from tests.problems import locus

pytestmark = pytest.mark.filterwarnings("error::pymc_asi.MismatchWarning")
Z, LD, N, X, Y = locus([10, 30])
SMALL = locus([2], p=8, n=150)
NAMES = [f"rs{j}" for j in range(40)]


def fine_map(*given, **options):
    return asi.fine_map(*given, **{"random_seed": 1, "progressbar": False, "cores": 1} | options)


def sets(idata):
    with warnings.catch_warnings(action="ignore", category=asi.MismatchWarning):
        return [set(members) for members in asi.credible_sets(idata)["predictors"]]


def assert_one_set_each(idata, causes):
    assert sorted(sorted(members & set(causes)) for members in sets(idata)) == [[j] for j in causes]


def on_genotypes(X, y, **prior):
    return exact.linear(X / X.std(axis=0), y, **prior)


def test_the_target_is_that_of_the_genotypes():
    target = read_summaries(read_locus(*SMALL[:3]), None, True).target(
        Prior(np.full(8, -1.0), Slab(0.05))
    )
    answer = on_genotypes(*SMALL[3:], g=0.05, h=1 / (1 + np.e))
    order = answer.models @ 2 ** np.arange(8)
    np.testing.assert_allclose(model_probabilities(target)[order], answer.probabilities, rtol=1e-8)


@pytest.mark.parametrize("store", ["copied", "float64", "float32", "mapped"])
def test_the_sampler_gives_the_answer_of_the_genotypes(store, tmp_path, monkeypatch):
    z, ld, n, X, y = SMALL
    if store != "copied":
        monkeypatch.setattr(products, "FULL_GRAM_COLUMNS", 0)
    ld = ld.astype(np.float32) if store in ("float32", "mapped") else ld
    if store == "mapped":
        np.save(tmp_path / "ld.npy", ld)
        ld = np.load(tmp_path / "ld.npy", mmap_mode="r")
    assert np.shares_memory(read_locus(z, ld, n).ld, ld)
    idata, answer = (
        fine_map(z, ld, n, precision=0.004),
        on_genotypes(X, y, g=stats.invgamma(1, scale=20 / n), h=(1.0, 3.0)),
    )
    assert_pip(idata, answer.pip)
    assert_exact(idata.posterior["gamma"], answer, 0.015)
    assert_mean(idata.posterior["beta"], answer.means["beta"] / y.std(), 0.005)


def test_results_are_read_saved_and_drawn(tmp_path):
    named = pd.Series(Z, NAMES).sample(frac=1, random_state=0)
    fine_map(named, pd.DataFrame(LD, NAMES, NAMES), N).to_netcdf(tmp_path / "locus.nc")
    idata = az.from_netcdf(tmp_path / "locus.nc")
    np.testing.assert_array_equal(asi.summary(idata), asi.summary(fine_map(Z, LD, N)))
    assert_one_set_each(idata, ["rs10", "rs30"])
    assert set(asi.select(idata)) <= set.union(*sets(idata))
    upper, lower = asi.plot_locus(idata, pd.Series(np.arange(40) * 10, NAMES)[::-1])
    np.testing.assert_allclose(
        upper.collections[0].get_offsets()[10], [100, -np.log10(2 * stats.norm.sf(abs(Z[10])))]
    )
    assert len(lower.get_legend().get_texts()) == 2
    for plot in (asi.plot_inclusion, asi.plot_models, asi.plot_size, asi.plot_convergence):
        assert plot(idata).has_data()
    for call in (partial(asi.predict, idata, X), partial(asi.recover, idata, log_likelihood=True)):
        with pytest.raises(ValueError, match="comes from summary statistics"):
            call()


@pytest.mark.parametrize("effect, n", [(0.2, 2000), (0.4, 50_000)], ids=["ordinary", "z near 80"])
def test_rounding_and_duplicates_give_the_clean_answer(effect, n):
    z, ld, n, *_ = locus([10, 30], effect=effect, n=n)
    clean = asi.summary(fine_map(z, ld, n))["pip"]
    askew = (ld + 4e-4 * np.triu(np.ones((40, 40)), 1)).round(3)
    for given in (ld.astype(np.float32), ld.round(3), askew):
        assert np.abs(asi.summary(fine_map(z, given, n))["pip"] - clean).max() < 0.1
    twice = [*range(40), 10]
    assert {10, 40} in [
        members & {10, 40} for members in sets(fine_map(z[twice], ld[np.ix_(twice, twice)], n))
    ]
    assert len(sets(fine_map(z[twice], ld[np.ix_(twice, twice)].round(3), n))) == 2


@pytest.mark.parametrize("seed", range(12))
def test_the_studys_own_ld_is_taken_as_it_is(seed):
    """Also with few variants, and with linked causes of opposite sign."""
    _, ld, n, X, y = locus(
        [3, 4, 6][: seed % 4],
        p=10 + 20 * (seed % 3),
        n=5000,
        effect=0.1 * (1 + seed % 5),
        seed=seed,
    )
    r = np.corrcoef(X.T, y)[-1, :-1]
    found = asi.check_ld(r * np.sqrt((n - 2) / (1 - r**2)), ld, n).attrs
    assert found == {
        "mismatch": 0,
        "relative_error": 0,
        "background": 0,
        "panel_size": np.inf,
        "warning": "",
    }


@pytest.mark.parametrize("form", ["four decimals", "float16", "missing calls"])
def test_rounding_and_missing_calls_raise_no_alarm(form):
    for seed in range(6):
        z, ld, n, X, y = locus([10, 12, 30], n=20_000, effect=0.3, seed=seed)
        if form == "missing calls":
            gaps = np.random.default_rng(seed).random(X.shape) < 0.02
            called = pd.DataFrame(np.where(gaps, np.nan, X))
            r, ld = called.corrwith(pd.Series(y)), called.corr()
            z = r * np.sqrt((called.count() - 2) / (1 - r**2))
        ld = ld.astype(np.float16) if form == "float16" else ld.round(4)
        assert np.abs(z).max() > 30 and asi.check_ld(z, ld, n).attrs["warning"] == ""


def test_causes_side_by_side_that_pull_apart_are_no_flip():
    ld = (-0.5) ** np.abs(np.subtract.outer(*[np.arange(30)] * 2))
    noise = np.linalg.cholesky(ld) @ np.random.default_rng(0).standard_normal(30)
    found = asi.check_ld(ld[:, 14:16] @ [20, 20] + noise, ld, 50_000).attrs
    assert (found["mismatch"], found["warning"]) == (0, "")


def test_no_signal_gives_no_set():
    assert sets(fine_map(*locus([], seed=2)[:3])) == []
    assert sets(fine_map(np.zeros(40), LD, N)) == []
    assert sets(fine_map([6.0], [[1.0]], N)) == [{0}]


def test_check_ld_is_the_normal_conditional():
    z, ld, n, *_ = locus([], seed=2)
    table, units = asi.check_ld(z, ld, n), np.sqrt((z**2 + n - 2) / (n - 1))
    slopes = np.linalg.solve(ld[1:, 1:], ld[0, 1:])
    expected = [slopes @ (z / units)[1:], np.sqrt(1 - slopes @ ld[0, 1:])]
    found = table.loc[0, ["expected", "sd"]].astype(float) / units[0]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("panel_size", [None, 100_000])
def test_fine_map_gives_check_lds_warning_with_advice_that_fits(panel_size):
    ld = np.corrcoef(X[:25].T)
    expected = asi.check_ld(Z, ld, N, panel_size=panel_size).attrs["warning"]
    with pytest.warns(asi.MismatchWarning) as caught:
        fine_map(Z, ld, N, panel_size=panel_size, precision=0.05)
    assert [str(e.message) for e in caught if e.category is asi.MismatchWarning] == [expected]
    assert "alleles" in expected and ("`panel_size`" in expected) == (panel_size is None)


def test_a_small_panel_is_warned_of_or_allowed_for():
    z, _, n, X, _ = locus([10, 130], p=200, n=20_000, effect=0.1)
    panel = np.corrcoef(X[:100].T)
    with pytest.warns(asi.MismatchWarning, match="`panel_size`"):
        assert len(sets(fine_map(z, panel, n))) <= 2
    assert_one_set_each(fine_map(z, panel, n, panel_size=100), [10, 130])


def test_a_small_panel_keeps_a_clear_signal_sharp():
    z, _, n, X, _ = locus([10], p=300, n=5000, effect=0.2)
    assert sets(fine_map(z, np.corrcoef(X[:200].T), n, panel_size=200)) == [{10}]


def test_a_table_without_its_weak_pairs_is_refused_at_once():
    with pytest.raises(ValueError, match=r"Every r² below 0\.2 is 0"):
        fine_map(Z, LD * (LD**2 > 0.2), N)


@pytest.mark.parametrize("sizes", [[150, 150, 75, 150, 110, 40, 150, 149], [20] * 7 + [150]])
def test_a_sample_size_for_each_variant(sizes):
    """Against the normal density of the z-scores, in which σ² is integrated out."""
    (z, ld, n), sizes, g = SMALL[:3], np.array(sizes), 0.05
    roots, adjusted = np.sqrt(sizes / n), z * np.sqrt((sizes - 1) / (z**2 + sizes - 2))
    means = roots[:, None] * ld
    noise, logs = means * roots + np.diag(1 - roots**2), []
    models = (np.arange(256)[:, None] >> np.arange(8)) & 1 > 0
    for model in models:
        whole = noise + n * g * means[:, model] @ means[:, model].T
        explained = adjusted @ (np.linalg.inv(noise) - np.linalg.inv(whole)) @ adjusted
        logs.append(-np.linalg.slogdet(whole)[1] / 2 - (n - 1) / 2 * np.log1p(-explained / (n - 1)))
    weights = softmax(logs)
    assert_pip(fine_map(z, ld, sizes, g=g, h=0.5, precision=0.004), weights @ models)
    with pm.Model() as model:
        asi.MarginalSummary("z", z, ld, sizes, pm.Bernoulli("gamma", 0.5, shape=8), g=g)
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert (
        np.ptp([logp({"gamma": 1 * each}) for each in models[::15]] - np.array(logs[::15])) < 1e-4
    )


def test_a_meta_analysis_with_gaps_has_its_sets():
    cohorts = [locus([10, 30], n=5000, effect=0.12, seed=seed) for seed in range(4)]
    there = np.random.default_rng(1).random((4, 40)) > 0.15
    z = (there * [each[0] for each in cohorts]).sum(axis=0) / np.sqrt(there.sum(axis=0))
    ld = np.corrcoef(np.vstack([each[3] for each in cohorts]).T)
    assert_one_set_each(fine_map(z, ld, 5000 * there.sum(axis=0)), [10, 30])
    with warnings.catch_warnings(action="ignore", category=asi.MismatchWarning):
        assert_one_set_each(fine_map(z, ld, 20_000), [10, 30])  # Not told of the gaps.


def test_prior_weights_are_relative_odds_that_sum_to_the_expected_size():
    weights = np.array([0, 1, 1, 2, 8, 1, 30, 1]) * 1e-9
    odds = weights * brentq(lambda c: (c * weights / (1 + c * weights)).sum() - 1.5, 0, 1e12)
    answer = exact.linear(
        (X := SMALL[3][:, 1:]) / X.std(axis=0), SMALL[4], g=0.05, h=(odds / (1 + odds))[1:]
    )
    idata = fine_map(*SMALL[:3], g=0.05, prior_weights=weights, expected_size=1.5, precision=0.004)
    assert_pip(idata, np.append(0, answer.pip))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"h": np.ones(40)}, "pass `prior_weights`"),
        ({"h": 0.1, "prior_weights": np.ones(40)}, "Pass only one"),
        ({"prior_weights": np.arange(40) - 1}, "is -1 for variant 0"),
        ({"prior_weights": np.ones(4)}, "there are 40 variants"),
    ],
)
def test_bad_prior_weights(options, message):
    with pytest.raises(ValueError, match=message):
        fine_map(Z, LD, N, **options)


def test_missing_drops_variants_with_their_weights():
    z, kept, weights = pd.Series(Z, NAMES), np.delete(np.arange(40), [3, 7]), np.arange(1.0, 41)
    ld = LD.copy()
    ld[7], ld[:, 7] = np.nan, np.nan
    with pytest.warns(UserWarning, match="Left out 2 of 40 variants.*'rs3', 'rs7'"):
        idata = fine_map(z.mask(z.index == "rs3"), ld, N, missing="drop", prior_weights=weights)
    clean = fine_map(z.iloc[kept], LD[np.ix_(kept, kept)], N, prior_weights=weights[kept])
    pd.testing.assert_frame_equal(asi.summary(idata), asi.summary(clean))


def log_evidence(columns, X, y, g):
    """Of the genotypes' regression on these columns, against none."""
    X, y = stats.zscore(X[:, columns]), stats.zscore(y)
    inner = np.eye(len(columns)) + g * X.T @ X
    explained = g * y @ X @ np.linalg.solve(inner, X.T @ y) / len(y)
    return -np.linalg.slogdet(inner)[1] / 2 - (len(y) - 1) / 2 * np.log1p(-explained)


@pytest.mark.parametrize("g", [0.02, None])
def test_one_signals_bayes_factors_have_the_closed_form(g):
    z, ld, n, X, y = locus([10], p=20)
    grid = stats.invgamma(1, scale=20 / n).ppf(np.linspace(0, 1, 801)[1::2]) if g is None else [g]
    logs = [[log_evidence([j], X, y, each) for each in grid] for j in range(20)]
    found = asi.signal_bayes_factors(fine_map(z, ld, n, g=g))
    expected = logsumexp(logs, axis=1) - np.log(len(grid))
    np.testing.assert_allclose(found, [expected], atol=1e-5 if g else 2e-3)


def test_a_signals_bayes_factors_are_given_the_other_signal(tmp_path):
    z, ld, n, X, y = locus([10, 16], effect=0.4)
    fine_map(pd.Series(z, NAMES), ld, n, g=0.1).to_netcdf(tmp_path / "locus.nc")
    idata = az.from_netcdf(tmp_path / "locus.nc")
    found = asi.signal_bayes_factors(idata)
    assert [{name} for name in found.idxmax(axis=1)] == sets(idata)
    [(_, row)] = found[found.idxmax(axis=1) == "rs10"].iterrows()
    expected = [log_evidence(sorted({j, 16}), X, y, 0.1) for j in range(40)]
    np.testing.assert_allclose(row, expected - log_evidence([16], X, y, 0.1), atol=1e-3)
    assert asi.signal_bayes_factors(fine_map(*locus([], seed=2)[:3])).shape == (0, 40)
    with pytest.raises(ValueError, match="result of this version's `fine_map`"):
        asi.signal_bayes_factors(asi.fit(*SMALL[3:], progressbar=False))


def test_one_signals_variants_are_no_evidence_for_another():
    ld = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    idata = fine_map(np.array([7.0, 7.0, 5.5]), ld, 5000, h=0.01, check=False)
    found = asi.signal_bayes_factors(idata)
    assert sorted((found > 5).to_numpy().tolist()) == [[False, False, True], [True, True, False]]
    assert np.count_nonzero(found) == 3


def test_an_unchecked_mismatch_never_ends_in_a_perfect_fit():
    z, ld, n, *_ = locus([10, 30], effect=0.6)
    with pytest.warns(asi.MismatchWarning, match="more likely a mismatch"):
        idata = fine_map(np.abs(z) * (-1) ** np.arange(40), ld, n, check=False, precision=0.05)
    assert idata["selection"]["pip"].sum() <= 10.01


def spoilt(row, column, value):
    ld = LD.copy()
    ld[row, column] = value
    return ld


@pytest.mark.parametrize(
    "z, ld, message",
    [
        (Z[:-1], LD, "`z` has 39 variants, and `ld` has 40"),
        (
            pd.Series(Z, [*NAMES[:-1], "other"]),
            pd.DataFrame(LD, NAMES, NAMES),
            "only one of them has 'other', 'rs39'",
        ),
        (Z, pd.DataFrame(LD, NAMES, NAMES[::-1]), "different labels"),
        (np.where(np.arange(40) == 3, np.nan, Z), LD, "`z`.*NaN.*3"),
        (Z, spoilt(3, 7, np.nan), "NaN between 3, 7"),
        (Z, spoilt(3, 3, np.nan), "NaN for 3"),
        (Z, np.cov(X.T), "looks like a covariance"),
        (Z, np.tril(LD), "not symmetric"),
        (Z, LD[:, :5], "square matrix"),
    ],
)
def test_bad_summary_statistics(z, ld, message):
    with pytest.raises(ValueError, match=message):
        fine_map(z, ld, N)


def load(seed):
    if seed == 3:
        raise FileNotFoundError("locus 3")
    return locus([10, 30][: seed % 3], seed=seed, n=1500)[:3]


def many(loci, **options):
    with pytest.warns(UserWarning, match="loci have no answer"):
        return asi.fine_map_loci(
            loci, random_seed=1, progressbar=False, precision=0.05, chains=2, **options
        )


LOCI = {f"locus {seed}": partial(load, seed) for seed in range(6)}


def test_many_loci_and_one_that_fails():
    table = many(LOCI, cores=2)
    assert table.groupby("locus")["size"].agg(np.count_nonzero).tolist() == [0, 1, 2, 0, 1, 2]
    assert table.loc[table["error"] != "", ["locus", "error"]].values.tolist() == [
        ["locus 3", "FileNotFoundError: locus 3"]
    ]
    with ThreadPoolExecutor(1) as pool:
        pd.testing.assert_frame_equal(many(LOCI, executor=pool), table)


def test_ctrl_c_keeps_what_is_done_and_reads_no_further(ctrl_c):
    read = []

    def loci():
        for seed in range(50):
            read.append(seed)
            if seed == 6:
                signal.raise_signal(signal.SIGINT)
            yield dict(zip(("z", "ld", "n"), load(1), strict=True)) if seed else ([1.0], LD, N)

    table = many(loci(), cores=1)
    assert len(read) < 9
    assert (table["size"] > 0).sum() >= 4


@pytest.mark.long
def test_two_dask_workers_give_the_same_table():
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        pd.testing.assert_frame_equal(many(LOCI, executor=client), many(LOCI))


@pytest.mark.parametrize("panel_size", [None, 50])
def test_marginal_summary_has_the_engines_density(panel_size):
    with pm.Model() as model:
        asi.MarginalSummary(
            "z", *SMALL[:3], pm.Bernoulli("gamma", 0.5, shape=8), g=0.05, panel_size=panel_size
        )
    logp = model.compile_logp(mode="FAST_COMPILE")
    models = (np.arange(0, 256, 15)[:, None] >> np.arange(8)) & 1
    target = read_summaries(read_locus(*SMALL[:3]), panel_size, True).target(
        Prior(np.zeros(8), Slab(0.05))
    )
    assert (
        np.ptp(
            [logp({"gamma": each}) for each in models] - np.log(model_probabilities(target)[::15])
        )
        < 1e-8
    )


@pytest.mark.long
@pytest.mark.one_generation
def test_loci_share_a_prior_learnt_from_an_annotation():
    loci, marks = (
        [locus([2], p=4, n=150, seed=seed) for seed in (1, 2)],
        np.array([0.0, 0.0, 1.0, 1.0]),
    )
    with pm.Model():
        logits = pm.Normal("enrichment", 0, 2) * marks - 1
        for at, each in enumerate(loci):
            asi.MarginalSummary(
                f"z{at}", *each[:3], pm.Bernoulli(f"gamma{at}", logit_p=logits, shape=4), g=0.05
            )
        idata = asi.recover(sample(asi.ASIStep(), 4000, tune=200), var_name="gamma0")
    first, second = (on_genotypes(*each[3:], g=0.05, h=0.5) for each in loci)

    def log_joint(model, value):
        priors = np.exp(exact.log_model_prior(first.models, 1 / (1 + np.exp(1 - value * marks))))
        at = model @ [8, 4, 2, 1]
        return (
            np.log(first.probabilities[at] * priors[at] * (second.probabilities @ priors))
            - value**2 / 8
        )

    answer = exact.over_grid(4, log_joint, np.linspace(-9, 9, 91))
    assert_pip(idata, answer.pip)
    assert_mean(idata.posterior["enrichment"], answer.means["value"], 0.07)
    assert asi.plot_locus(idata)[1].has_data()
