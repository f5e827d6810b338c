"""Which indicator switches which coefficients. `search` finds that."""

from dataclasses import dataclass

from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Ints


@dataclass(frozen=True, eq=False)
class Block:
    """An array of effects. One that is in is a shift plus a multiplier times the slab's entry.

    One that is out is 0, or another multiplier times the spike's entry. The spike may be the slab's
    own variable. If the block is `mixed`, a matrix takes the place of the multipliers.
    """

    effect: TensorVariable
    slab: TensorVariable
    spike: TensorVariable | None
    # By variable of indicators and flat entry of the effects: the one that switches it, or -1.
    switches: dict[TensorVariable, Ints]
    mixed: bool = False

    @property
    def coefficient_variables(self) -> list[TensorVariable]:
        if self.spike is None or self.spike is self.slab:
            return [self.slab]
        return [self.slab, self.spike]


@dataclass(frozen=True)
class Form:
    """It only guides the step's proposals. The model's own logp decides."""

    indicators: list[TensorVariable]
    blocks: list[Block]
    terms: list[TensorVariable]  # The variables and potentials that the effects enter.
    arguments: list[TensorVariable]  # Those of the terms' parameters that they enter.
    expressions: dict[str, TensorVariable]  # See `expressions_of`.
    always: list[TensorVariable]  # Coefficients that no indicator switches.
    # Other variables that can make up for a change of effects.
    shifted_variables: list[TensorVariable]
    # The effects multiply one of those, as loadings do scores. No one quadratic then fits for long.
    is_bilinear: bool

    @property
    def coefficient_variables(self) -> list[TensorVariable]:
        return [each for block in self.blocks for each in block.coefficient_variables]
