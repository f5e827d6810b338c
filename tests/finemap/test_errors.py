"""The model of errors in z: its likelihood, and what it makes of the faults of real files."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_asi as asi
from benchmarks import mishaps
from pymc_asi.finemap.background import Background
from pymc_asi.finemap.errors import Errors, products_of
from pymc_asi.finemap.locus import read_locus
from tests.finemap.test_fine_map import LD, N, Z, assert_one_set_each, fine_map, sets
from tests.harness import sample
from tests.problems import locus

ALL = Errors(0.05, 0.04, 0.3, turned=np.array([1]), set_aside=np.array([5]), cubic=0.1)
NONE = Errors()
MODELS = (np.arange(256)[:, None] >> np.arange(8)) & 1 > 0
SIZES = np.array([900, 900, 450, 900, 700, 900, 900, 880])


def haplotype_genotypes(p=300, n=400, seed=0):
    """Mosaics of a few founders, so that variants have copies and near copies, as real ones do."""
    rng = np.random.default_rng(seed)
    founders = rng.random((8, p)) < rng.uniform(0.2, 0.6, p)
    chosen = rng.integers(8, size=(2 * n, p))
    for j in range(1, p):
        stays = rng.random(2 * n) > 0.01
        chosen[stays, j] = chosen[stays, j - 1]
    X = (founders[chosen, np.arange(p)] ^ (rng.random((2 * n, p)) < 0.002)).reshape(2, n, p).sum(0)
    return X[:, X.std(axis=0) > 0.2].astype(float)


GENOTYPES = haplotype_genotypes()


def normal_log_densities(z, ld, sizes, errors, variance):
    """Of z under each model, written out from the manual."""
    z = z * np.sqrt((sizes - 1) / (z**2 + sizes - 2))
    z[errors.turned] *= -1
    D, R = np.diag(np.sqrt(sizes / sizes.max())), ld + errors.shrinkage * (np.eye(8) - ld)
    noise = D @ R @ D + np.eye(8) - D @ D + errors.background * D @ R @ R @ D
    if errors.relative:
        kernel = ld * np.exp(-2 * np.sqrt((1 - ld**2).clip(min=0) * (1 - np.eye(8))))
        noise += errors.relative**2 * np.sqrt(np.outer(1 + z**2, 1 + z**2)) * kernel
    noise += np.outer(z**3, z**3) * (errors.cubic / max(z**2)) ** 2
    kept = np.delete(np.arange(8), errors.set_aside)
    wholes = (noise + variance * (D @ R)[:, each] @ (D @ R)[:, each].T for each in MODELS)
    return np.array(
        [stats.multivariate_normal.logpdf(z[kept], cov=each[np.ix_(kept, kept)]) for each in wholes]
    )


def gap_to_the_normal_density(errors, stated, sizes=SIZES, variance=30.0):
    z, ld, *_ = locus([2], p=8, n=900, effect=0.3)
    products = products_of(read_locus(z, ld, sizes), errors)
    if errors.background:
        products = Background(products).integrated_out(errors.background)
    gram, logs = np.array([products.row(j) for j in range(8)]), []
    for model in MODELS:
        inner = np.eye(model.sum()) + variance * gram[np.ix_(model, model)]
        fit = variance * products.scores[model] @ np.linalg.solve(inner, products.scores[model])
        logs.append(0.5 * (fit - np.linalg.slogdet(inner)[1]))
    return np.ptp(logs - normal_log_densities(z, ld, sizes, stated, variance))


PARTS = ["shrinkage", "relative", "background", "turned", "set_aside", "cubic"]


@pytest.mark.parametrize("part", PARTS)
def test_the_likelihood_is_the_stated_one_and_needs_each_part(part):
    alone = NONE._replace(**{part: getattr(ALL, part)})
    assert gap_to_the_normal_density(alone, alone, np.full(8, 900)) < 1e-3
    assert gap_to_the_normal_density(ALL, ALL) < 1e-3
    assert gap_to_the_normal_density(ALL._replace(**{part: getattr(NONE, part)}), ALL) > 0.05


def share_true(make, count=8, **options):
    """Of the sets, and of the causes."""
    true, found = [], []
    for seed in range(count):
        z, ld, n, causal = make(GENOTYPES, seed)
        own = sets(fine_map(z, ld, n, precision=0.05, chains=2, draws=500, **options))
        true += [bool(each & set(causal)) for each in own]
        found += [any(j in each for each in own) for j in causal]
    return np.mean(true), np.mean(found)


@pytest.mark.filterwarnings("ignore::pymc_asi.MismatchWarning")
@pytest.mark.parametrize("name", ["logistic regression", "three decimals", "three flips"])
def test_a_mishap_leaves_the_sets_true(name):
    true, found = share_true(mishaps.MISHAPS[name])
    assert true > 0.8 and found > 0.75


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_without_the_check_rounding_makes_false_sets():
    assert share_true(mishaps.rounded, 3, check=False, max_size=8, tune=2048)[0] < 0.7


def test_a_background_is_found_where_there_is_one():
    found = [
        [
            asi.check_ld(*mishaps.two_causes(GENOTYPES, seed, background=share)[:3]).attrs[
                "background"
            ]
            > 0
            for seed in range(8)
        ]
        for share in (0.0, 0.02)
    ]
    assert sum(found[0]) <= 1 and sum(found[1]) >= 6


@pytest.mark.parametrize("variant", [10, 11], ids=["the cause", "its neighbour"])
def test_a_flipped_variant_is_turned(variant, tmp_path):
    z = np.where(np.arange(40) == variant, -Z, Z)
    with pytest.warns(asi.MismatchWarning, match=f"variant {variant} seem"):
        fine_map(z, LD, N).to_netcdf(tmp_path / "locus.nc")
    found = az.from_netcdf(tmp_path / "locus.nc")["selection"]
    assert np.flatnonzero(found["flipped"]).tolist() == [variant]
    np.testing.assert_array_equal(found["z"], z)
    np.testing.assert_array_equal(found["pip"], fine_map(Z, LD, N)["selection"]["pip"])
    table = asi.check_ld(z, LD, N)
    assert list(table.index[table["flipped"]]) == [variant]
    assert asi.plot_ld_check(table).get_legend() is not None


def test_a_contradicted_variant_is_set_aside():
    z, ld, n, causal = mishaps.two_causes(GENOTYPES, 0)
    near = np.abs(ld - np.eye(len(z))).max(axis=0) > 0.95
    wrong = int(np.flatnonzero(near & (np.abs(z) < 3))[0])
    spoilt = np.where(np.arange(len(z)) == wrong, 9.0, z)
    with pytest.warns(asi.MismatchWarning, match=f"variant {wrong} is at odds"):
        idata = fine_map(spoilt, ld, n)
    assert np.flatnonzero(idata["selection"]["set_aside"]).tolist() == [wrong]
    assert_one_set_each(idata, sorted(causal))
    table = asi.check_ld(spoilt, ld, n)
    assert table["expected"][wrong] == pytest.approx(z[wrong], abs=5 * table["sd"][wrong])


def test_marginal_summary_turns_a_flip_too():
    with pm.Model(), pytest.warns(asi.MismatchWarning, match="variant 11 seem"):
        gamma = pm.Bernoulli("gamma", 0.05, shape=40)
        asi.MarginalSummary("z", np.where(np.arange(40) == 11, -Z, Z), LD, N, gamma, g=30 / N)
        idata = asi.recover(sample(asi.ASIStep(), 300))
    assert_one_set_each(idata, [10, 30])


@pytest.mark.parametrize(
    "z, ld, message",
    [
        (Z, LD**2, "r²"),
        (Z, np.abs(LD), "r²"),
        (np.abs(Z), LD, "never negative"),
        (Z**2, LD, "never negative"),
        (2 * stats.norm.sf(np.abs(Z)), LD, "p-values"),
        (Z / np.sqrt(N), LD, "may hold effects"),
    ],
)
def test_what_no_model_can_rescue_is_refused(z, ld, message):
    with pytest.raises(ValueError, match=message):
        fine_map(z, ld, N)


def test_a_lack_of_signs_that_is_real_is_taken():
    signs = np.sign(Z)
    assert_one_set_each(fine_map(Z * signs, LD * np.outer(signs, signs), N), [10, 30])
    ld = 0.9 ** np.abs(np.subtract.outer(*[np.arange(40)] * 2))
    z = 9 * ld[20] + np.linalg.cholesky(ld) @ np.random.default_rng(0).standard_normal(40)
    assert_one_set_each(fine_map(z, ld, 10_000), [20])
    with pytest.raises(ValueError, match="r²"):
        fine_map(z + 9 * ld[20], ld**2, 10_000)


def test_alleles_that_were_never_aligned_are_refused():
    z, ld, n, _ = mishaps.two_causes(GENOTYPES, 0)
    with pytest.raises(ValueError, match="too many variants to put right"):
        fine_map(z * np.random.default_rng(0).choice([-1, 1], len(z)), ld, n)
    with pytest.raises(ValueError, match="too many variants to put right"):
        fine_map(np.random.default_rng(0).permutation(z), ld, n)


def test_flipped_copies_do_not_vouch_for_each_other():
    z, ld, n, causal = mishaps.two_causes(GENOTYPES, 1)
    strong = np.flatnonzero((np.abs(z) > 4) & (np.abs(ld[causal]).max(axis=0) < 0.8))
    thrice = [*range(len(z)), strong[0], strong[0]]
    copies = np.equal(thrice, strong[0])
    table = asi.check_ld(np.where(copies, -1, 1) * z[thrice], ld[np.ix_(thrice, thrice)], n)
    np.testing.assert_array_equal(table["flipped"], copies)
