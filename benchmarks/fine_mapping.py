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

PANEL = 400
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


class Trait(NamedTuple):
    z: np.ndarray
    ld: np.ndarray
    n: int
    causal: np.ndarray


class Answer(NamedTuple):
    seconds: float
    pip: np.ndarray
    sets: list[list[int]]
    causal: np.ndarray
    warned: bool = False


def correlations(X: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of rows that stand for so many people each, after the standardised columns."""
    shares = counts / counts.sum()
    X = X - shares @ X
    X = X / np.sqrt(shares @ X**2)
    return X, (X.T * shares) @ X


def trait(
    X: np.ndarray, seed: int, n: int | None = None, panel: bool = False, causes: int | None = None
) -> Trait:
    """On X itself, with causes that explain 10% to 40%; or on n people drawn from X's."""
    rng, even = np.random.default_rng([seed, n or 0]), np.full(len(X), 1 / len(X))
    counts, others = (rng.multinomial(size, even) for size in (n or 1, PANEL))
    counts = np.ones(len(X), int) if n is None else counts
    X = X[:, (X[counts > 0].std(axis=0) > 0) & ((X[others > 0].std(axis=0) > 0) | (not panel))]
    standard, ld = correlations(X, counts)
    causal = rng.choice(X.shape[1], 1 + seed % 5 if causes is None else causes, replace=False)
    signal, total = standard[:, causal] @ rng.standard_normal(len(causal)), counts.sum()
    share = rng.choice([0.1, 0.2, 0.4]) * min(1.0, 2 * len(X) / total)
    signal *= np.sqrt(share / (1 - share) * total / max(counts @ signal**2, 1e-9))
    y = signal + rng.standard_normal(len(X)) / np.sqrt(
        counts.clip(min=1)
    )  # The mean of a row's people.
    y -= counts @ y / total
    within = rng.chisquare(total - (counts > 0).sum()) if n else 0.0
    r = (counts * y) @ standard / np.sqrt(total * (counts @ y**2 + within))
    return Trait(
        r * np.sqrt((total - 2) / (1 - r**2)),
        correlations(X, others)[1] if panel else ld,
        total,
        causal,
    )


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
                *map(str, [batch[0].n, int(own_ld), *range(len(batch))]),
            ]
            lines = subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.splitlines()
        for each, line in zip(batch, lines, strict=True):
            seconds, pip, *sets = line.split(";")
            sets = [list(map(int, members.split())) for members in sets if members]
            answers.append(Answer(float(seconds), np.array(pip.split(), float), sets, each.causal))
    return answers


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
    ax.legend(frameon=False)
    ax.figure.savefig(path, dpi=110)


def large_locus(p: int = 10_000) -> list[Any]:
    case, causal = genotypes(1500, p, 5)
    X = case.X.astype(np.float32)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    ld, r = X.T @ X / len(X), X.T @ (case.y - case.y.mean()) / case.y.std() / len(X)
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


def run(options: Options) -> None:
    loci = [np.load(path)["X"].astype(float) for path in options.genotypes] or [
        genotypes(574, 1000)[0].X * 1.0
    ]
    loci = [X[:, X.std(axis=0) > 0] for X in loci]
    many, some = (20, 10) if options.quick else (200, 50)

    def traits(count: int, **how: Any) -> Iterator[Trait]:
        return (trait(loci[seed % len(loci)], seed, **how) for seed in range(count))

    command = ["Rscript", "-e", "library(susieR)"]
    has_susie = bool(shutil.which("Rscript")) and not subprocess.call(
        command, stderr=subprocess.DEVNULL
    )
    panel = {"n": 20_000, "panel": True}
    own = {"`fine_map`": ours(traits(many))} | (
        {"SuSiE": susie(traits(many), True)} if has_susie else {}
    )
    rows = [["own LD", name, *scores(answers)] for name, answers in own.items()]
    rows.append(["panel", "`fine_map`", *scores(ours(traits(some, **panel), panel_size=PANEL))])
    rows.append(["panel", "`fine_map`, not told so", *scores(ours(traits(some, **panel)))])
    rows += [["panel", "SuSiE", *scores(susie(traits(some, **panel), False))]] if has_susie else []
    for n in (500, 20_000, 500_000):
        rows.append([f"n = {n:,}", "`fine_map`", *scores(ours(traits(some, n=n)))])
    rows.append(["no cause", "`fine_map`", *scores(ours(traits(some, n=20_000, causes=0)))])
    header = [
        "setting",
        "method",
        "traits",
        "sets",
        "hold a cause",
        "causes in a set",
        "median size",
        "median CPU s",
        "warned",
    ]
    publish(options, "fine-mapping", "Simulated traits", header, rows)
    if options.write:
        plot_calibration(
            {name.strip("`"): each for name, each in own.items()}, DOCS / "calibration.png"
        )
    header = ["variants", "seconds on two cores", "peak memory, to that of `ld`", "causes in a set"]
    publish(options, "fine-mapping", "A large locus", header, [large_locus()])
    header = ["loci", "failed", "seconds on one thread", "on two Dask workers", "the same table"]
    publish(options, "fine-mapping", "Many loci", header, [many_loci(many)])
