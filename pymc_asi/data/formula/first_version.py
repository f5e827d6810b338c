"""Recipes with no version predict as they were fitted, and say where that was a fault."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.checks.notices import warn
from pymc_asi.data.formula.evaluation import Evaluator
from pymc_asi.data.formula.syntax import shown

_READINGS = {
    ast.BitXor: "`^` as an exclusive or, and not as a power",
    ast.BitAnd: "`&` on numbers as a logical and",
    ast.BitOr: "`|` on numbers as a logical or",
}


def _exclusive_or(left: Any, right: Any) -> Any:
    if np.any(np.mod(left, 1)) or np.any(np.mod(right, 1)):
        raise ValueError("It was fitted as an exclusive or, which takes whole numbers")
    return np.asarray(left, np.int64) ^ np.asarray(right, np.int64)


class FirstEvaluator(Evaluator):
    methods = ()
    operators = Evaluator.operators | {
        ast.BitXor: _exclusive_or,
        ast.BitAnd: np.logical_and,
        ast.BitOr: np.logical_or,
        ast.Invert: np.logical_not,
    }

    def column(self, name: str) -> pd.Series:
        return self.frame[name].copy()

    def __call__(self, node: ast.expr) -> Any:
        text = shown(ast.unparse(node))
        if (fault := self._fault(node, text)) is not None:
            warn(
                f"This result's formula has {text!r}, and the release that fitted it read {fault}. "
                "The prediction follows that fit. Fit it again."
            )
        return super().__call__(node)

    def _fault(self, node: ast.expr, text: str) -> str | None:
        if isinstance(node, ast.Constant) and str(node.value).count("`") > 1:
            return "a column's name inside a string, and put backticks round it"
        norms = list(self.recipe["states"].get(text, {}).get("norms2", {}).values())
        if len(norms) > 2 and min(np.divide(norms[2:], norms[1:-1])) < 1e-20 * norms[1] / norms[0]:
            return "a degree that is too high for the column's distinct values"
        if isinstance(node, ast.BinOp) and type(node.op) in _READINGS:
            plain = Evaluator(self.frame, self.recipe, self.namespace, False, self.argument)
            parts = [each for each in (node.left, node.right) if not _is_truth(each)]
            try:
                fine = all(np.isin(plain(each), (0, 1)).all() for each in parts)
            except ValueError:
                fine = False
            return None if fine else _READINGS[type(node.op)]
        return None


def _is_truth(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare)


def upgraded(term: dict[str, Any]) -> dict[str, Any]:
    """A term had one part."""
    return term | {"parts": [dict(zip(term["factors"], term["full"], strict=True))]}
