"""Which of a formula's terms are lower terms of which."""

import ast
from collections import Counter, defaultdict
from itertools import product
from typing import Any, Literal

import numpy as np

from pymc_asi.data.formula.syntax import shown, tree_of
from pymc_asi.data.formula.terms import MOST_ORDER

Heredity = bool | Literal["powers"] | None


def lower_terms(recipe: dict[str, Any] | None, heredity: Heredity) -> dict[str, list[str]]:
    """For each term that has any, all its lower terms that the formula has, by their labels."""
    if not isinstance(heredity, bool | np.bool_ | None) and str(heredity) != "powers":
        raise ValueError(f"`heredity` must be True, False or 'powers', not {heredity!r}.")
    if heredity and recipe is None:
        raise ValueError("`heredity` needs a formula. For columns of your own, use `requires`.")
    heredity = "powers" if heredity is None else heredity
    if recipe is None or not heredity:
        return {}

    monomials = {}
    labels = defaultdict(list)
    for term in recipe["terms"]:
        powers = Counter(term["factors"])
        if heredity == "powers":
            powers = sum((_powers(tree_of(code)) for code in term["factors"]), Counter())
        monomials[term["label"]] = powers
        labels[frozenset(powers.items())].append(term["label"])

    found = {}
    for label, powers in monomials.items():
        choices = ([(base, power) for power in range(top + 1)] for base, top in powers.items())
        divisors = list(product(*choices))[:-1]  # The last is the term itself.
        keys = (frozenset(pair for pair in each if pair[1]) for each in divisors)
        if lower := [each for key in keys for each in labels.get(key, ())]:
            found[label] = lower
    return found


def _powers(node: ast.expr) -> Counter[str]:
    """A product of whole powers, by base. Anything else is a base."""
    match node:
        case ast.Call(ast.Name("I"), [inner]):
            return _powers(inner)
        case ast.BinOp(left, ast.Mult(), right):
            return _powers(left) + _powers(right)
        case ast.BinOp(base, ast.Pow() | ast.BitXor(), ast.Constant(int(power) | float(power))):
            if power in range(1, MOST_ORDER + 1):
                return Counter({name: top * int(power) for name, top in _powers(base).items()})
    return Counter([shown(ast.unparse(node), "")])
