"""`fit` with its defaults beside other tools, in squared error × CPU time."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import pymc_asi as asi
from benchmarks.cases import Case, autoregressive, real_cases, simulation
from benchmarks.measuring import DOCS, Options, cost, default_runs, geometric_mean, publish
from benchmarks.peers.runners import BMS, MILLIPEDE, PARTICLES, PYMC, Peer

# These can sample the independent slab. BMS is measured apart, under Zellner's.
PEERS = (MILLIPEDE, PARTICLES, PYMC)
# On a small problem, a peer must match enumeration to this, beyond four standard errors.
AGREEMENT = 0.005
CHECK_RUNS = 12


def run(options: Options) -> None:
    runs, seconds = (2, 2.0) if options.quick else (4, 8.0)
    for peer in (*PEERS, BMS):
        if peer.installed:
            check(peer)
    rows: list[list[Any]] = []
    for case in real_cases(options.cases, options.only):
        ours = cost(
            [each.run for each in default_runs(case, options.seeds, options.max_time, cores=1)],
            case,
        )
        rows.append([case.name, *(compare(peer, case, ours, runs, seconds) for peer in PEERS)])
    means: list[Any] = ["geometric mean"]
    for column in list(zip(*rows, strict=True))[1:]:
        measured = [cell for cell in column if isinstance(cell, float)]
        means.append(geometric_mean(measured) if measured else "")
    header = ["case", *(peer.name for peer in PEERS)]
    publish(options, "performance", "Gain over other tools", header, [*rows, means])
    if options.write:
        draw(rows)

    case = simulation(500, 5000, 2)._replace(name="simulation 500 × 5,000", g=500.0)
    ours = cost([each.run for each in default_runs(case, runs, slab="zellner")], case)
    # In a shorter run, its burn-in would end before it had tried every predictor.
    row = [case.name, compare(BMS, case, ours, runs, 4 * seconds)]
    publish(options, "performance", "Gain over BMS", ["case", BMS.name], [row])


def compare(peer: Peer, case: Case, ours: float, runs: int, seconds: float) -> float | str:
    if not peer.installed:
        return "not installed"
    if case.X.shape[1] > peer.most_predictors:
        return "too wide to try"
    runner = peer.prepare(case)
    results = [runner(seed, seconds) for seed in range(runs)]
    theirs = cost(results, case)
    spent = np.mean([each.seconds for each in results])
    print(f"{case.name}: {peer.name} {theirs:.3g} in runs of {spent:.1f} s, ours {ours:.3g}")
    return theirs / ours


def check(peer: Peer) -> None:
    rng = np.random.default_rng(0)
    X = autoregressive(60, 8, 0.6, rng)
    case = Case("small", X, 0.5 * X[:, 1] - 0.4 * X[:, 5] + rng.standard_normal(60), 2.0, 0.3)
    slab = "zellner" if peer is BMS else "independent"
    exact = asi.enumerate_models(X, case.y, g=case.g, h=case.h, slab=slab, standardize=False)
    runner = peer.prepare(case)
    pips = np.array([runner(seed, 2.0).pip for seed in range(CHECK_RUNS)])
    error = np.abs(pips.mean(axis=0) - np.asarray(exact.pip))
    standard_error = pips.std(axis=0, ddof=1) / np.sqrt(CHECK_RUNS)
    print(f"{peer.name} is within {error.max():.3f} of enumeration.")
    if np.any(error > AGREEMENT + 4 * standard_error):
        raise RuntimeError(f"{peer.name} doesn't sample the same posterior.")


def draw(rows: list[list[Any]]) -> None:
    figure, ax = plt.subplots(figsize=(7, 1.3 + 0.35 * len(rows)), layout="constrained")
    for column, (peer, marker) in enumerate(zip(PEERS, "os^", strict=True), start=1):
        points = [(row[column], i) for i, row in enumerate(rows) if isinstance(row[column], float)]
        if points:
            ax.scatter(*zip(*points, strict=True), marker=marker, label=peer.name, zorder=2)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="Squared error × CPU time, as a multiple of pymc-asi's")
    ax.set_yticks(range(len(rows)), [row[0] for row in rows])
    ax.invert_yaxis()
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=len(PEERS), frameon=False)
    figure.savefig(DOCS / "peers.png", dpi=130)
