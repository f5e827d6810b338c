"""A formula's terms. `formulaic` reads it, and we multiply it out, counting before we do."""

import math
import re
from collections.abc import Callable, Iterable
from itertools import chain, combinations, product
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from pymc_asi.inputs.formula.expressions import quoted

MOST_TERMS, MOST_ORDER = 100_000, 12
Term = tuple[str, ...]  # Its factors, each as Python.


def parse(text: str) -> tuple[str, Any]:
    """The response, as Python, and the tree of the right side."""
    try:
        tree = DefaultFormulaParser(include_intercept=False).get_ast(text)
    except (FormulaicError, SyntaxError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ValueError(
            f"The formula can't be read: {cause}\nPut a name with spaces or symbols in backticks."
        ) from error
    if (
        _symbol(tree) != "~"
        or len(tree.args) != 2
        or _symbol(tree.args[0]) not in ("name", "python")
    ):
        raise ValueError(
            f"The formula needs one response before a '~', as in 'y ~ a + b', but is {text!r}."
        )
    return _factor(tree.args[0]), tree.args[1]


def expand(tree: Any, others: Callable[[], list[str]]) -> list[Term]:
    """Lower orders first. `others` gives the columns that '.' stands for."""
    terms = [term for term in _terms(tree, others) if term]
    if not terms:
        raise ValueError("The formula has no term to select.")
    return sorted(terms, key=len)


def _symbol(node: Any) -> str:
    return str(
        node.operator.symbol
        if hasattr(node, "operator")
        else getattr(getattr(node, "kind", None), "value", "")
    )


def _factor(token: Any) -> str:
    return quoted(token.token) if _symbol(token) == "name" else str(token.token)


def _terms(node: Any, others: Callable[[], list[str]]) -> list[Term]:
    added = []
    while _symbol(node) == "+" and len(node.args) == 2:  # A long sum would be too deep to recurse.
        node, last = node.args
        added.append(last)
    if added:
        return _distinct(chain.from_iterable(_terms(each, others) for each in [node, *added[::-1]]))
    symbol = _symbol(node)
    if symbol in ("name", "python"):
        return [(_factor(node),)]
    if symbol == ".":
        return [(quoted(name),) for name in others()]
    if symbol == "value" and node.token == "1":
        return [()]
    if (
        symbol in ("**", "^")
        and str(node.args[1].token if _symbol(node.args[1]) == "value" else "").isdigit()
    ):
        base = _terms(node.args[0], others)
        sizes = range(1, min(int(node.args[1].token), len(base)) + 1)
        _require_few(sum(math.comb(len(base), size) for size in sizes))
        return _distinct(sum(some, ()) for size in sizes for some in combinations(base, size))
    if symbol not in ("+", "-", ":", "*", "/", "in"):
        what = node.token if symbol == "value" else symbol
        raise ValueError(
            f"The formula has {what!r} where it has no meaning here. Arithmetic goes inside I(), "
            "and random effects belong in a PyMC model."
        )
    *first, right = (_terms(each, others) for each in node.args)
    left = first[0] if first else []
    if symbol == "+":
        return right
    if symbol == "-":
        if () in right:
            raise ValueError(
                "The intercept is in every model, so a formula can't have '0' or '- 1'."
            )
        gone = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in gone]
    if symbol in ("/", "in"):
        outer, inner = (left, right) if symbol == "/" else (right, left)
        return _distinct(outer + [sum(outer, ()) + term for term in inner])
    _require_few(len(left) * len(right))
    return _distinct(
        chain(left + right if symbol == "*" else [], (a + b for a, b in product(left, right)))
    )


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    _require_few(len(found))
    if (order := max(map(len, found), default=0)) > MOST_ORDER:
        raise ValueError(
            f"The formula has an interaction of {order} factors, and the limit is {MOST_ORDER}."
        )
    return list(found.values())


def _require_few(count: int) -> None:
    if count > MOST_TERMS:
        size = f"{count:,}" if count < 10**18 else "over 1e18"
        raise ValueError(
            f"The formula expands to {size} terms, and the limit is {MOST_TERMS:,}. Lower the "
            "power, or cross fewer columns."
        )
