"""Files of summary statistics and of panels, in the layouts that their makers document."""

import gzip
import shutil
import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from scipy import sparse, special, stats
from xopen import xopen

import pymc_asi as asi
from pymc_asi.finemap.files import text
from tests.problems import locus

# One variant, at 2:1500, whose allele T raises the trait with z = 2.5 in 900 people.
LAYOUTS = {
    "GWAS-SSF": (
        "chromosome\tbase_pair_location\teffect_allele\tother_allele\tbeta\tstandard_error\t"
        "effect_allele_frequency\tp_value\trsid\tn",
        "2\t1500\tT\tC\t0.5\t0.2\t0.3\t0.0124\trs1\t900",
    ),
    "GWAS-SSF with an odds ratio": (
        "chromosome\tbase_pair_location\teffect_allele\tother_allele\todds_ratio\tstandard_error\t"
        "effect_allele_frequency\tp_value\trsid\tn",
        "2\t1500\tT\tC\t1.64872\t0.2\t#NA\t0.0124\trs1\t900",
    ),
    "GWAS-SSF with no se": (
        "chromosome\tbase_pair_location\teffect_allele\tother_allele\tbeta\tstandard_error\t"
        "effect_allele_frequency\tneg_log_10_p_value\trsid\tn",
        "2\t1500\tT\tC\t0.5\t#NA\t0.3\t1.905902\trs1\t900",
    ),
    "PLINK 1": (
        " CHR  SNP    BP  A1  TEST  NMISS  BETA  STAT       P ",
        "   2  rs1  1500   T   ADD    900   0.5   2.5  0.0124\n   2  rs1  1500   T  AGE  900 1 9 0",
    ),
    "PLINK 2, for ALT": (
        "#CHROM\tPOS\tID\tREF\tALT\tA1\tTEST\tOBS_CT\tBETA\tSE\tT_STAT\tP",
        "2\t1500\trs1\tC\tT\tT\tADD\t900\t0.5\t0.2\t2.5\t0.0124",
    ),
    "PLINK 2, for REF": (
        "#CHROM\tPOS\tID\tREF\tALT\tA1\tFIRTH?\tTEST\tOBS_CT\tOR\tLOG(OR)_SE\tZ_STAT\tP",
        "2\t1500\trs1\tT\tC\tT\tN\tADD\t900\t1.64872\t0.2\t2.5\t0.0124",
    ),
    "REGENIE": (
        "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ INFO N TEST BETA SE CHISQ LOG10P EXTRA",
        "2 1500 rs1 C T 0.3 1 900 ADD 0.5 0.2 6.25 1.9059 NA",
    ),
    "SAIGE": (
        "CHR\tPOS\tMarkerID\tAllele1\tAllele2\tAC_Allele2\tAF_Allele2\tMissingRate\tBETA\tSE\t"
        "Tstat\tvar\tp.value\tN_case\tN_ctrl",
        "chr2\t1500\trs1\tC\tT\t540\t0.3\t0\t0.5\t0.2\t12.5\t25\t0.0124\t300\t600",
    ),
    "BOLT-LMM": (
        "SNP\tCHR\tBP\tGENPOS\tALLELE1\tALLELE0\tA1FREQ\tF_MISS\tBETA\tSE\tP_BOLT_LMM_INF",
        "rs1\t2\t1500\t0.0003\tT\tC\t0.3\t0\t0.5\t0.2\t1.2E-02",
    ),
    "METAL, by se": (
        "MarkerName\tAllele1\tAllele2\tEffect\tStdErr\tP-value\tDirection\tTotalSampleSize",
        "2:1500\tt\tc\t0.5\t0.2\t0.0124\t+?+\t900",
    ),
    "METAL, by n": (
        "MarkerName\tAllele1\tAllele2\tWeight\tZscore\tP-value\tDirection",
        "2:1500:C:T\tt\tc\t900.00\t2.500\t0.0124\t++",
    ),
    "GWAS-SSF with a z-score": (
        "chromosome\tbase_pair_location\teffect_allele\tother_allele\tz-score\tn",
        "2\t1500\tT\tC\t2.5\t900",
    ),
    "GWAS-VCF": (
        "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tstudy",
        "2\t1500\trs1\tC\tT\t.\tPASS\t.\tES:SE:LP:AF:SS\t0.5:0.2:1.9059:0.3:900",
    ),
    "FinnGen": (
        "#chrom\tpos\tref\talt\trsids\tnearest_genes\tpval\tmlogp\tbeta\tsebeta\taf_alt",
        "2\t1500\tC\tT\trs1\tA,B\t0.0124193\t1.9059\t0.5\t0.2\t0.3",
    ),
    "GTEx": (
        "gene_id\tvariant_id\ttss_distance\tma_count\tmaf\tpval_nominal\tslope\tslope_se",
        "ENSG1\tchr2_1500_C_T_b38\t-40\t90\t0.1\t0.0131\t0.500000\t0.200000",
    ),
    "REGENIE, not split by trait": (
        "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA.Y1 SE.Y1 CHISQ.Y1 LOG10P.Y1",
        "2 1500 rs1 C T 0.3 900 ADD 0.5 0.2 6.25 1.9059",
    ),
    "SAIGE, for times": (
        "CHR POS MarkerID Allele1 Allele2 AF_Allele2 BETA SE Tstat p.value N_event N_censor",
        "2 1500 rs1 C T 0.3 0.5 0.2 12.5 0.0124 300 600",
    ),
    "PLINK 2, with only a log": (
        "#CHROM\tPOS\tID\tREF\tALT\tA1\tOBS_CT\tBETA\tLOG10_P",
        "2\t1500\trs1\tC\tT\tT\t900\t0.5\t1.905902",
    ),
    "PLINK's meta-analysis": (
        " CHR   BP  SNP A1 A2 N        P P(R)     OR  OR(R)   Q I",
        "   2 1500  rs1  T  C 5 0.012419  0.3 1.6487 1.2000 0.5 0",
    ),
    "fastGWA": (
        "CHR\tSNP\tPOS\tA1\tA2\tN\tAF1\tBETA\tSE\tP",
        "2\trs1\t1500\tT\tC\t900\t0.3\t0.5\t0.2\t0.0124",
    ),
    "the PGC": ("hg19chrc snpid a1 a2 bp or se p", "chr2 rs1 T C 1500 1.64872 0.2 0.0124"),
    "a consortium": ("MarkerName CHR POS A1 A2 EAF Beta SE", "rs1 2 1500 T C 0.3 0.5 0.2"),
    "another consortium": (
        "SNP,CHR,BP,EFFECT_ALLELE,NON_EFFECT_ALLELE,BETA,SE,N",
        "rs1,2,1500,T,C,0.5,0.2,900",
    ),
    "a supplement": (
        'Table S3. SNP, beta;;;;;;;\n\nSNP;Chr;Position;"Effect Allele";Other allele;Beta;SE;N',
        "rs1;2;1500;t;c;0.5;0.2;900\n;;;;;;;\nNote: from two cohorts;;;;;;;",
    ),
}
SSF = LAYOUTS["GWAS-SSF"]
WITHOUT_N = ("BOLT-LMM", "FinnGen", "GTEx", "PLINK's meta-analysis", "the PGC", "a consortium")


def written(path, *lines, packed=False):
    content = ("\n".join(lines) + "\n").encode()
    path.write_bytes(gzip.compress(content) if packed else content)
    return path


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("program", LAYOUTS)
def test_each_programs_effect_allele(program, packed, tmp_path):
    path = written(tmp_path / "study", *LAYOUTS[program], packed=packed)
    [row] = asi.read_sumstats(path, region="chr2:1,000-1,500").to_dict("records")
    assert (row["effect_allele"], row["z"]) == ("T", pytest.approx(2.5, abs=1e-4))
    assert pd.isna(row["other_allele"]) if program == "PLINK 1" else row["other_allele"] == "C"
    assert row.get("n") == (None if program in WITHOUT_N else 900)
    assert (row["chromosome"], row["position"], row.get("frequency", 0.3)) == ("2", 1500, 0.3)


def z_of(path, header, *rows, **options):
    lines = [f"rs{at} T C {row}" for at, row in enumerate(rows)]
    table = asi.read_sumstats(written(path / "study", f"SNP A1 A2 {header}", *lines), **options)
    return table["z"].to_numpy()


@pytest.mark.parametrize(
    "header, rows, expected",
    [
        ("BETA SE P", ["-0.027 0.003 2.7e-24", "0.001 0.003 0.6171"], [-10.17, 0.5]),
        ("BETA SE P", ["0.141 0.003 2.2e-545", "0.141 0.003 0"], [50.0, 47.0]),
        ("BETA SE P", ["0.141 0.003 2.2e-308", "0.141 0.003 <1e-300"], [47.0, 47.0]),
        ("BETA SE P", ["0.523411 0.0261705 4e-49"], [20.0]),  # Its p is of a t test.
        ("BETA STAT P", ["0.5 12.3 1.9e-28", "0.1 1.234 0.2182"], [12.3, 1.234]),
        ("BETA SE CHISQ EXTRA", ["-2.5 0.35 25 NA", "2 0.3 NA TEST_FAIL"], [-5.0, np.nan]),
        ("BETA SE P", ["0.5 n/a 0.0124", "n/a n/a n/a"], [2.5, np.nan]),
    ],
)
def test_z_is_from_the_most_exact_statistic(header, rows, expected, tmp_path):
    np.testing.assert_allclose(z_of(tmp_path, header, *rows), expected, atol=0.01)


def test_what_is_named_is_used(tmp_path):
    file = "Z mtag_beta mtag_se P", "1.0 0.6 0.2 0.3173"
    assert z_of(tmp_path, *file, columns={"beta": "mtag_beta", "se": "mtag_se"}) == pytest.approx(3)
    file = "BETA.Y1 SE.Y1 CHISQ.Y1 BETA.Y2 SE.Y2 CHISQ.Y2", "1 1 1 0.6 0.2 9"
    with pytest.raises(ValueError, match=r"'CHISQ\.Y1', 'CHISQ\.Y2', as for several traits"):
        z_of(tmp_path, *file)
    assert z_of(tmp_path, *file, columns={"beta": "BETA.Y2", "se": "SE.Y2"}) == pytest.approx(3)


def test_finemaps_file_does_not_say_which_allele_is_counted(tmp_path):
    lines = "rsid chromosome position allele1 allele2 maf beta se", "rs1 02 1500 C T 0.3 0.5 0.2"
    path = written(tmp_path / "locus.z", *lines)
    with pytest.raises(ValueError, match=r"columns=\{'effect_allele'"):
        asi.read_sumstats(path)
    study = asi.read_sumstats(path, columns={"effect_allele": "allele2"})
    assert study[["effect_allele", "other_allele"]].values.tolist() == [["T", "C"]]
    assert asi.match_variants(study, asi.read_variants(path))["z"].tolist() == [2.5]


def test_gwas_ssf_has_its_own_chromosome_25(tmp_path):
    path = written(tmp_path / "study", SSF[0], "25" + SSF[1][1:])
    for region in (25, "MT", None):
        assert asi.read_sumstats(path, region=region)["chromosome"].tolist() == ["MT"]


def test_several_genes_are_not_matched_as_one_trait(tmp_path):
    header, row = LAYOUTS["GTEx"]
    study = asi.read_sumstats(written(tmp_path / "study", header, row, row.replace("G1", "G2")))
    with pytest.raises(ValueError, match="has 2 traits"):
        asi.match_variants(study, study[:1])


@pytest.mark.parametrize("name", ["study.bz2", "study.xz", "study.zst"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_compression_and_encoding(name, encoding, tmp_path):
    with xopen(tmp_path / name, "wb", threads=0) as file:
        file.write("\r\n".join(["Étude – résumé", *SSF, *SSF]).encode(encoding))
    assert asi.read_sumstats(tmp_path / name)["z"].tolist() == [2.5, 2.5]


def test_another_header_is_named(tmp_path):
    path = written(tmp_path / "study.csv", "name,tested,score", "rs1,t,-3")
    with pytest.raises(ValueError, match=r"which allele.*columns=\{'effect_allele'"):
        asi.read_sumstats(path)
    table = asi.read_sumstats(path, columns={"id": "name", "effect_allele": "tested", "z": "score"})
    assert table[["id", "effect_allele", "z"]].values.tolist() == [["rs1", "T", -3.0]]


@pytest.mark.parametrize(
    "lines, options, message",
    [
        ([""], {}, "is empty"),
        ([SSF[0]], {}, "has no variant"),
        ([SSF[1], SSF[1]], {}, "doesn't give which allele"),
        ([SSF[0], SSF[1].replace(".", ",")], {}, "'0,5', which is no number"),
        ([SSF[0], "1\t" + SSF[1]], {}, "no row names"),
        (SSF, {"region": "3"}, "genome build"),
        (SSF, {"region": "2:9-1"}, "`region` must be like"),
        (SSF, {"columns": {"z": "nothing"}}, "`columns` maps"),
        (["MarkerName Allele1 Allele2 Zscore", "rs1 a g 2"], {"region": 2}, "has no positions"),
    ],
)
def test_a_bad_file_of_summary_statistics(lines, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        asi.read_sumstats(written(tmp_path / "study", *lines), **options)


def test_a_download_that_was_cut_short(tmp_path):
    path = written(tmp_path / "study.gz", SSF[0], *[SSF[1]] * 9999, packed=True)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut short"):
        asi.read_sumstats(path)


def test_a_regions_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_ROWS", 1000)
    peaks = []
    for count in (10_000, 60_000):
        rows = (SSF[1].replace("1500", str(at)) for at in range(count))
        path = written(tmp_path / "study", SSF[0], *rows)
        tracemalloc.start()
        table = asi.read_sumstats(path, region=(2, 1990, 2.01e3))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert list(table["position"]) == list(range(1990, 2011))
    assert peaks[1] < 1.5 * peaks[0]


LD = locus([], p=6)[1]
LD_FILES = {
    "square.ld": lambda path: np.savetxt(path, LD),
    "square.ld.gz": lambda path: np.savetxt(path, LD, delimiter="\t"),
    "upper.ld": lambda path: np.savetxt(path, np.triu(LD)),
    "ld.npy": lambda path: np.save(path, LD),
    "ld.npz": lambda path: np.savez(path, LD),
    "polyfun.npz": lambda path: sparse.save_npz(
        path, sparse.coo_array(np.tril(LD) - np.eye(6) / 2)
    ),
}


@pytest.mark.parametrize("name", LD_FILES)
def test_each_file_of_ld(name, tmp_path):
    LD_FILES[name](tmp_path / name)
    np.testing.assert_allclose(asi.read_ld(tmp_path / name), LD)
    with pytest.raises(ValueError, match="has 6 variants, and the panel has 5"):
        asi.read_ld(tmp_path / name, pd.DataFrame({"id": list("abcde")}))


@pytest.mark.parametrize(
    "name, lines, message",
    [
        ("a.ld", ["1 0.5 0", "0.5 1"], "neither square nor"),
        ("a.ld", ["rs1 rs2", "1 0", "0 1"], "only numbers"),
        ("a.ld", ["SNP_A SNP_B R2", "rs1 rs2 0.5"], "no column of r"),
        ("a.unphased.vcor2", ["1"], "holds r²"),
        ("a.vcor", ["#ID_A MAJ_A ID_B MAJ_B UNPHASED_R", "a A b C 0.5"], "major alleles"),
        ("a.ld.bin", ["12345"], "cut short"),
    ],
)
def test_a_bad_file_of_ld(name, lines, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        asi.read_ld(written(tmp_path / name, *lines))


def test_a_file_of_ld_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.save(tmp_path / "locus.npy", LD)
    np.testing.assert_array_equal(asi.read_ld("~/locus.npy"), LD)


def test_plink_2s_matrix_must_be_signed_by_the_reference(tmp_path):
    np.savetxt(path := tmp_path / "out.unphased.vcor1", LD)
    np.testing.assert_allclose(asi.read_ld(path, ref_based=True), LD)
    written(tmp_path / "out.log", "Options in effect:", "  --r-unphased square")
    with pytest.raises(ValueError, match="--r-unphased square ref-based"):
        asi.read_ld(path)
    written(tmp_path / "out.log", "Options in effect:", "  --r-unphased square ref-based")
    np.testing.assert_allclose(asi.read_ld(path), LD)


def program(*names):
    if not (found := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip(f"{names[0]} is not installed")
    return found


class Study:
    """Files that PLINK itself writes, for genotypes in which either allele may be the rarer."""

    def __init__(self, folder, X=None, y=None):
        if X is None:
            *_, X, y = locus([5], p=12, n=300, effect=0.4)
        self.folder, self.X, self.y, self.ld = folder, X, y, np.corrcoef(X.T)
        n, p = X.shape
        variants = {"sid": [f"rs{j}" for j in range(p)], "bp_position": 100 + np.arange(p)}
        variants |= {"chromosome": ["1"] * p, "allele_1": ["A"] * p, "allele_2": ["G"] * p}
        to_bed(folder / "study.bed", X, variants | {"pheno": y, "sex": [1] * n})
        self.panel = asi.read_variants(folder / "study.bim")

    def run(self, version, options):
        command = program("plink2") if version == 2 else program("plink1.9", "plink")
        arguments = [command, "--bfile", "study", "--out", "out", "--memory", "640"]
        subprocess.run(
            arguments + options.split(), cwd=self.folder, check=True, stdout=subprocess.DEVNULL
        )


@pytest.mark.parametrize(
    "version, options, name",
    [
        (1, "--linear", "out.assoc.linear"),
        (2, "--glm allow-no-covars", "out.PHENO1.glm.linear"),
        (2, "--glm allow-no-covars omit-ref log10 cols=-tz", "out.PHENO1.glm.linear"),
    ],
)
def test_plinks_own_statistics_are_those_of_the_genotypes(version, options, name, tmp_path):
    study = Study(tmp_path)
    study.run(version, options)
    matched = asi.match_variants(asi.read_sumstats(tmp_path / name), study.panel)
    lines = [stats.linregress(column, study.y) for column in study.X.T]
    np.testing.assert_allclose(matched["z"], [e.slope / e.stderr for e in lines], rtol=1e-3)
    assert set(matched["n"]) == {300}
    assert matched["turned"].any() == ("omit-ref" not in options)


@pytest.mark.parametrize(
    "shape, name",
    [
        ("square", "out.ld"),
        ("square0 gz", "out.ld.gz"),
        ("triangle spaces", "out.ld"),
        ("square bin", "out.ld.bin"),
        ("triangle bin4", "out.ld.bin"),
        ("inter-chr --ld-window-r2 0", "out.ld"),
    ],
)
def test_plinks_own_ld_is_that_of_the_genotypes(shape, name, tmp_path):
    study = Study(tmp_path)
    study.run(1, f"--keep-allele-order --r {shape}")
    np.testing.assert_allclose(asi.read_ld(tmp_path / name), study.ld, atol=1e-5)
    matched = asi.match_variants(study.panel.assign(z=1.0)[::-2], study.panel)
    np.testing.assert_allclose(asi.read_ld(tmp_path / name, matched), study.ld[1::2, 1::2], 0, 1e-5)


def test_pairs_that_plink_left_out_are_refused(tmp_path):
    Study(tmp_path).run(1, "--keep-allele-order --r")
    with pytest.raises(ValueError, match="lacks 20 of 66 pairs"):
        asi.read_ld(tmp_path / "out.ld")


@pytest.mark.parametrize(
    "version, options, name",
    [
        (1, "--keep-allele-order --freq", "out.frq"),
        (2, "--freq", "out.afreq"),
        (2, "--make-just-pvar", "out.pvar"),
    ],
)
def test_plinks_own_lists_of_variants(version, options, name, tmp_path):
    study = Study(tmp_path)
    study.run(version, options)
    found, columns = asi.read_variants(tmp_path / name), ["id", "effect_allele", "other_allele"]
    pd.testing.assert_frame_equal(found[columns], study.panel[columns])
    if "freq" in options:
        np.testing.assert_allclose(found["frequency"], study.X.mean(axis=0) / 2, atol=1e-4)


def test_a_case_control_study_from_plinks_files_to_sets(tmp_path):
    X = locus([], p=60, n=8000)[3]
    risk = special.expit((X[:, [12, 45]] - X[:, [12, 45]].mean(axis=0)) @ [1.1, -0.4] - 1.5)
    study = Study(tmp_path, X, 1 + (np.random.default_rng(0).random(len(X)) < risk))
    study.run(2, "--glm allow-no-covars")
    study.run(1, "--keep-allele-order --r square --make-just-bim")
    sumstats = asi.read_sumstats(tmp_path / "out.PHENO1.glm.logistic.hybrid")
    matched = asi.match_variants(sumstats, asi.read_variants(tmp_path / "out.bim"))
    ld = asi.read_ld(tmp_path / "out.ld", matched)
    idata = asi.fine_map(matched["z"], ld, matched["n"], random_seed=1, progressbar=False)
    causes = [{"rs12", "rs45"} & set(each) for each in asi.credible_sets(idata)["predictors"]]
    assert sorted(map(sorted, causes)) == [["rs12"], ["rs45"]]
