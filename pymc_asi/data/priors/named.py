"""The choices of g that papers name. Each implies Zellner's slab.

n is the number of rows, p of candidate columns, k of a model's columns and q of flat ones. The
functions are plain arithmetic, so that NumPy, Numba and PyTensor all take them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


class NamedG(NamedTuple):
    """g is fixed at `value(n, p)`, or has `log_density(g, n, log)`. For the rest, see `Slab`."""

    value: Callable[..., Any] = lambda n, p: n
    log_density: Callable[..., Any] | None = None
    own_g: Callable[..., Any] | None = None
    shrinks: bool = True


def _hyper_g(g: Any, scale: Any, log: Any) -> Any:
    return -log(2.0 * scale) - 1.5 * log(1.0 + g / scale)


def _zellner_siow(g: Any, n: Any, log: Any) -> Any:
    return 0.5 * log(n / (2.0 * math.pi)) - 1.5 * log(g) - 0.5 * n / g


def _robust(g: Any, k: Any, r2: Any, n: Any, q: Any) -> Any:
    """Of Bayarri et al. (2012). 1 + g is its lower bound times 1 + a hyper-g variable."""
    return (1.0 + g) * (1.0 + n) / (k + q) - 1.0


def _empirical_bayes(g: Any, k: Any, r2: Any, n: Any, q: Any) -> Any:
    """max(F - 1, 0)."""
    excess = r2 / (1.0 - r2) * (n - q - k) / k - 1.0
    return 0.5 * (excess + abs(excess))


NAMED = {
    "unit-information": NamedG(),
    "benchmark": NamedG(lambda n, p: 0.5 * (n + p * p + abs(n - p * p))),
    "hyper-g": NamedG(log_density=lambda g, n, log: _hyper_g(g, 1.0, log)),
    "hyper-g/n": NamedG(log_density=_hyper_g),
    "zellner-siow": NamedG(log_density=_zellner_siow),
    "robust": NamedG(log_density=lambda g, n, log: _hyper_g(g, 1.0, log), own_g=_robust),
    "empirical-bayes": NamedG(own_g=_empirical_bayes),
    "bic": NamedG(lambda n, p: n - 1.0, shrinks=False),
}
