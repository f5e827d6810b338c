"""`fine_map` on simulated traits: its calibration, beside SuSiE's, and a large locus."""

import shutil
import subprocess
import tempfile
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from distributed import Client

import pymc_asi as asi
from benchmarks.cases import genotypes
from benchmarks.measuring import DOCS, Options, publish, timed
from benchmarks.mishaps import MISHAPS
from benchmarks.traits import Trait, meta_analysis, strong_traits, trait

PANELS = (400, 2000)
STUDY = 20_000
MOST_SECONDS = 20  # A trait that needs more counts as warned.
SUSIE = r"""
folder <- commandArgs(TRUE)[1]; number <- as.numeric(commandArgs(TRUE)[2:3])
for (name in commandArgs(TRUE)[-(1:3)]) {
    values <- readBin(file.path(folder, name), "double", file.size(file.path(folder, name)) / 8)
    p <- round((sqrt(1 + 4 * length(values)) - 1) / 2)
    z <- values[1:p]; R <- matrix(values[-(1:p)], p)
    began <- proc.time()
    fit <- suppressMessages(suppressWarnings(susieR::susie_rss(
        z, R, n = number[1], estimate_residual_variance = number[2] == 1
    )))
    sets <- sapply(fit$sets$cs, function(set) paste(set - 1, collapse = " "))
    cat(sum((proc.time() - began)[1:2]), paste(fit$pip, collapse = " "), unlist(sets), sep = ";")
    cat("\n")
}
"""


class Answer(NamedTuple):
    seconds: float
    pip: np.ndarray
    sets: list[list[int]]
    causal: np.ndarray
    warned: bool = False


def ours(traits: Iterator[Trait], **options: Any) -> list[Answer]:
    def mapped(each: Trait) -> tuple[np.ndarray, list[list[int]]]:
        idata = asi.fine_map(
            *each[:3], random_seed=0, cores=1, max_time=MOST_SECONDS, progressbar=False, **options
        )
        return idata["selection"]["pip"].values, list(asi.credible_sets(idata)["predictors"])

    answers = []
    for each in traits:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found, seconds, _ = timed(mapped, each)
        answers.append(Answer(seconds, *found, each.causal, bool(caught)))
    return answers


def susie(traits: Iterator[Trait], own_ld: bool) -> list[Answer]:
    answers = []
    for batch in iter(lambda: list(islice(traits, 20)), []):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "run.R").write_text(SUSIE)
            for at, each in enumerate(batch):
                np.vstack([each.z, each.ld]).tofile(Path(folder, str(at)))
            command = [
                "Rscript",
                Path(folder, "run.R"),
                folder,
                *map(str, [np.median(batch[0].n), int(own_ld), *range(len(batch))]),
            ]
            lines = subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.splitlines()
        for each, line in zip(batch, lines, strict=True):
            seconds, pip, *sets = line.split(";")
            sets = [list(map(int, members.split())) for members in sets if members]
            answers.append(Answer(float(seconds), np.array(pip.split(), float), sets, each.causal))
    return answers


def susie_is_installed() -> bool:
    command = ["Rscript", "-e", "library(susieR)"]
    return bool(shutil.which("Rscript")) and not subprocess.call(command, stderr=subprocess.DEVNULL)


def scores(answers: list[Answer]) -> list[Any]:
    true = [bool(set(members) & set(each.causal)) for each in answers for members in each.sets]
    found = [any(j in members for members in each.sets) for each in answers for j in each.causal]
    sizes = [len(members) for each in answers for members in each.sets]
    return [
        len(answers),
        len(true),
        f"{np.mean(true):.1%}" if true else "",
        f"{np.mean(found):.1%}" if found else "",
        float(np.median(sizes)) if sizes else "",
        float(np.median([each.seconds for each in answers])),
        sum(each.warned for each in answers),
    ]


def plot_calibration(answers: dict[str, list[Answer]], path: Path) -> None:
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(4.8, 4.4), layout="constrained")[1]
    ax.plot([0, 1], [0, 1], color="#9A9A9A", linewidth=0.8)
    for (name, group), colour in zip(answers.items(), ("#0072B2", "#D55E00"), strict=False):
        pip = np.concatenate([each.pip for each in group])
        causal = np.concatenate([np.isin(np.arange(len(each.pip)), each.causal) for each in group])
        bins = np.digitize(pip, [0.02, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95])
        counts = np.bincount(bins, minlength=8).clip(min=1)
        claimed, seen = (np.bincount(bins, each, 8) / counts for each in (pip, causal))
        errors = 2 * np.sqrt(claimed * (1 - claimed) / counts)
        ax.errorbar(
            claimed, seen, errors, fmt="o", color=colour, label=name, markersize=4, linewidth=1
        )
    ax.set(xlabel="Inclusion probability", ylabel="Share that are causes, ± 2 se", aspect="equal")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper left", frameon=False)
    ax.figure.savefig(path, dpi=110)


def large_locus(p: int = 10_000) -> list[Any]:
    case, causal = genotypes(1500, p, 5)
    X = case.X.astype(np.float32)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    ld = X.T @ X / len(X)
    r = X.T @ (case.y - case.y.mean()) / case.y.std() / len(X)
    arguments = (r * np.sqrt((len(X) - 2) / (1 - r**2)), ld, len(X))
    idata, _, seconds = timed(asi.fine_map, *arguments, random_seed=0, cores=2, progressbar=False)
    tracemalloc.start()
    asi.fine_map(*arguments, random_seed=0, cores=2, progressbar=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    in_sets = {j for members in asi.credible_sets(idata)["predictors"] for j in members}
    return [f"{p:,}", seconds, 1 + peak / ld.nbytes, f"{len(in_sets & set(causal))} of 5"]


def small_locus(seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    return trait(genotypes(574, 300)[0].X * 1.0, seed)[:3]


def many_loci(count: int) -> list[Any]:
    loci = [partial(small_locus, seed) for seed in range(count)]
    table = partial(asi.fine_map_loci, loci, random_seed=0, progressbar=False)
    here = timed(table, cores=1)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        away = timed(table, executor=client)
    failed = int(here.value["error"].fillna("").astype(bool).sum())
    return [count, failed, here.wall, away.wall, here.value.equals(away.value)]


def alarms(traits: Iterator[Trait]) -> list[Any]:
    """Of each trait as it is, and with one variant flipped: |z| above 4, and r² above 0.5."""
    rng = np.random.default_rng(0)
    false = []
    named = []
    largest = 0.0
    for z, ld, n, _ in traits:
        false.append(bool(asi.check_ld(z, ld, n).attrs["warning"]))
        largest = max(largest, np.abs(z).max())
        if len(plain := np.flatnonzero((np.abs(z) > 4) & ((ld**2 > 0.5).sum(axis=1) > 1))):
            flipped = np.arange(len(z)) == rng.choice(plain)
            named.append(asi.check_ld(z * (1 - 2 * flipped), ld, n)["flipped"][flipped].item())
    return [len(false), round(largest), f"{np.mean(false):.1%}", f"{np.mean(named):.1%}"]


def check_rows(loci: list[np.ndarray], count: int) -> list[list[Any]]:
    forms = {
        "exact": lambda ld: ld,
        "to three decimals": lambda ld: ld.round(3),
        "float16": lambda ld: ld.astype(np.float16),
        "2% of calls missing": lambda ld: ld,
    }
    rows = []
    for name, form in forms.items():
        traits = (t for X in loci for t in strong_traits(X, count // len(loci), "missing" in name))
        rows.append([name, *alarms(each._replace(ld=form(each.ld)) for each in traits)])
    return rows


def comparison_rows(loci: list[np.ndarray], count: int, options: Options) -> list[list[Any]]:
    def traits(make: Any = trait, count: int = count, **how: Any) -> Iterator[Trait]:
        return (make(loci[seed % len(loci)], seed, **how) for seed in range(count))

    has_susie = susie_is_installed()
    rows: list[list[Any]] = []

    def add(setting: str, method: str, answers: list[Answer]) -> list[Answer]:
        rows.append([setting, method, *scores(answers)])
        print(*rows[-1], flush=True)
        return answers

    own = {"fine_map": add("own LD", "`fine_map`", ours(traits(count=2 * count)))}
    if has_susie:
        own["SuSiE"] = add("own LD", "SuSiE", susie(traits(count=2 * count), True))
    if options.write:
        plot_calibration(own, DOCS / "calibration.png")
    for size in PANELS:
        setting = f"panel of {size:,}"
        panel = partial(traits, n=STUDY, panel=size)
        add(setting, "`fine_map`", ours(panel(), panel_size=size))
        add(setting, "`fine_map`, not told so", ours(panel()))
        if has_susie:
            add(setting, "SuSiE", susie(panel(), False))
    meta = partial(traits, meta_analysis, n=STUDY)
    add("four cohorts, complete", "`fine_map`", ours(meta(complete=True)))
    add("four cohorts, with gaps", "`fine_map`", ours(meta(complete=False)))
    if has_susie:
        add("four cohorts, with gaps", "SuSiE, at the median n", susie(meta(complete=False), False))
    add("n = 500,000", "`fine_map`", ours(traits(n=500_000)))
    add("no cause", "`fine_map`", ours(traits(n=STUDY, causes=0)))
    small = [trait(loci[0][:, 9 * seed :][:, :50], seed) for seed in range(count)]
    add("50 variants", "`fine_map`", ours(iter(small)))
    if has_susie:
        add("50 variants", "SuSiE", susie(iter(small), True))
    return rows


def mishap_rows(loci: list[np.ndarray], count: int) -> Iterator[list[Any]]:
    for name, make in MISHAPS.items():
        traits = [make(loci[seed % len(loci)], seed) for seed in range(count)]
        methods = {"`fine_map`": ours(iter(traits))}
        if susie_is_installed():
            methods["SuSiE"] = susie(iter(traits), False)
        for method, answers in methods.items():
            sets, true, found, size, seconds = scores(answers)[1:-1]
            slowest = max(each.seconds for each in answers) / seconds
            row = [name, method, sets, true, found, size, seconds, slowest]
            print(*row, flush=True)
            yield row


def run(options: Options) -> None:
    loci = [np.load(path)["X"].astype(float) for path in options.genotypes] or [
        genotypes(574, 1000)[0].X * 1.0
    ]
    loci = [X[:, X.std(axis=0) > 0] for X in loci]
    count = 10 if options.quick else 100
    wanted = options.only or ("traits", "mishaps", "checks", "scale")
    if "traits" in wanted:
        header = ["setting", "method", "traits", "sets", "hold a cause", "causes in a set"]
        header += ["median size", "median CPU s", "warned"]
        rows = comparison_rows(loci, count, options)
        publish(options, "fine-mapping", "Simulated traits", header, rows)
    if "mishaps" in wanted:
        header = ["mishap", "method", "sets", "hold a cause", "causes in a set", "median size"]
        header += ["median CPU s", "slowest, to that"]
        publish(options, "fine-mapping", "Mishaps", header, list(mishap_rows(loci, count)))
    if "checks" in wanted:
        header = ["the study's own LD", "traits", "largest z", "false alarms", "flips named"]
        publish(options, "fine-mapping", "Alarms", header, check_rows(loci, 2 * count))
    if "scale" in wanted:
        header = ["variants", "seconds on two cores", "peak memory, to `ld`'s", "causes in a set"]
        publish(options, "fine-mapping", "A large locus", header, [large_locus()])
        header = [
            "loci",
            "failed",
            "seconds on one thread",
            "on two Dask workers",
            "the same table",
        ]
        publish(options, "fine-mapping", "Many loci", header, [many_loci(count)])
