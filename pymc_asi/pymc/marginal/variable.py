"""What the two marginal likelihoods share as PyMC variables: they have no draws, and no rows."""

import warnings
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import ViewOp, optdb
from pytensor.graph import Apply, FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable


class _Undrawn(TensorVariable):
    @property
    def shape(self) -> TensorVariable:
        """That of its matrix's rows. A model's picture and table would else draw it to see."""
        return pt.shape(self.owner.op.dist_params(self.owner)[0])[-2:-1]


class MarginalRV(RandomVariable):
    dtype = "float64"

    def make_node(self, *inputs: Any) -> Apply:
        node = super().make_node(*inputs)
        return Apply(
            self, node.inputs, [node.outputs[0].type(), _Undrawn(node.outputs[1].type, None)]
        )


class _AllRows(ViewOp):
    """Marks a log likelihood that is one number for all rows."""


all_rows = _AllRows()


@node_rewriter([_AllRows])
def _warn_if_unsummed(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    """Only what wants a log likelihood by row compiles a term without summing it."""
    if node.outputs[0] in graph.outputs:
        warnings.warn(
            "MarginalLinear has one log likelihood for all rows together, which is of no use to "
            "LOO or WAIC. For one a row, use pymc_asi.recover(idata, log_likelihood=True).",
            stacklevel=2,
        )
    return list(node.inputs)


optdb.register(
    "pymc_asi_all_rows",
    in2out(_warn_if_unsummed),
    "fast_run",
    "fast_compile",
    position=-1,
    overwrite_existing=True,
)
