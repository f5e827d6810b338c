"""`MarginalLinear` for summary statistics."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution
from pytensor.tensor import TensorVariable

from pymc_asi.checks.notices import MismatchWarning, warn
from pymc_asi.data.regression import CrossProducts
from pymc_asi.engine import Slab, Totals
from pymc_asi.finemap.locus import read_locus
from pymc_asi.finemap.summaries import read_summaries
from pymc_asi.pymc.common.graph import value_now
from pymc_asi.pymc.marginal.evidence import log_evidence
from pymc_asi.pymc.marginal.linear import checked_g, checked_indicators, name_indicators
from pymc_asi.pymc.marginal.variable import MarginalRV


class MarginalSummaryRV(MarginalRV):
    name = "marginal_summary"
    signature = "(p,p),(p),(),(p),(p),(k)->(p)"
    _print_name = ("MarginalSummary", "\\operatorname{MarginalSummary}")
    summaries: CrossProducts

    @classmethod
    def rng_fn(cls, *_: Any) -> np.ndarray:
        raise NotImplementedError(
            "MarginalSummary can't be drawn from: it is a Bayes factor, with the effects "
            "integrated out. To draw from the prior, leave it out with `var_names`."
        )


class MarginalSummary(Distribution):
    """A locus's z-scores, as the Bayes factor of the variants that `gamma` selects.

    Parameters
    ----------
    name
        The name of the observed variable.
    z, ld, n, panel_size
        As for `fine_map`, which checks them likewise. They are data, and not `pm.Data`.
    gamma
        One Bernoulli indicator for each variant, in the order of `ld`.
    g
        The prior variance of a standardised effect: a positive number or variable. About 30 / n
        suits causes whose z-scores are near 5.

    Examples
    --------
    With the names from the example of `fine_map`:

    >>> import pymc as pm
    >>> with pm.Model():
    ...     gamma = pm.Bernoulli("gamma", 0.05, shape=20)
    ...     _ = asi.MarginalSummary("z", z, ld, 5000, gamma, g=0.01)
    ...     trace = pm.sample(200, chains=2, step=asi.ASIStep(), progressbar=False)
    >>> asi.select(trace)
    [5]
    """

    rv_op = MarginalSummaryRV()

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        z: Any,
        ld: Any,
        n: Any,
        gamma: Any,
        *,
        g: Any,
        panel_size: int | None = None,
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        locus = read_locus(z, ld, n)
        data = read_summaries(locus, panel_size, check=True)
        if data.notes["doubts"]:
            warn(data.notes["doubts"], MismatchWarning)
        gamma = checked_indicators(model.root, gamma, data.layout.predictors)
        name_indicators(model, gamma, data.layout)
        gram = pytensor.shared(np.asarray(data.gram), borrow=True, shape=data.gram.shape)
        numbers = np.array([data.factor, *data.totals], np.float64)
        variable = MarginalSummaryRV()(
            gram, gamma, checked_g(model.root, g), data.diagonal, data.products, numbers
        )
        variable.owner.op.summaries = data
        return model.register_rv(variable, name, observed=locus.z)

    def logp(
        z: Any, gram: Any, gamma: Any, g: Any, diagonal: Any, products: Any, numbers: Any
    ) -> TensorVariable:
        factor, *rest = value_now(numbers).tolist()
        totals = Totals(*rest)
        # A first variant that is there for nothing takes the place of the intercept.
        chosen = pt.concatenate([[0], pt.nonzero(gamma)[0]])
        n = totals.rows
        real = pt.arange(chosen.shape[0]) > 0
        eye = pt.eye(chosen.shape[0])
        among = gram[chosen][:, chosen].astype("float64") * pt.outer(real, real)
        among = factor * 0.5 * (among + among.T) * (1.0 - eye) + eye * diagonal[chosen] ** real
        value = log_evidence(Slab(), g, among, products[chosen] * real, n, 1, n, n**-0.5, totals)
        binary = pt.all(pt.eq(gamma, 0) | pt.eq(gamma, 1))
        return check_parameters(value, g > 0, binary, msg="g > 0, gamma is 0 or 1")

    def support_point(rv: Any, *_: Any) -> TensorVariable:
        return pt.zeros_like(rv)
