"""A formula's terms. formulaic reads it and multiplies it out, and we count before it does."""

import math
import operator
import re
from collections.abc import Collection
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import Factor, OrderedSet, Term

from pymc_asi.data.formula.functions import our_spelling
from pymc_asi.data.formula.syntax import column_name, quoted, shown, sides, translated

MOST_TERMS = 100_000
MOST_ORDER = 12
_INTERCEPT = Term([])
_OPERATORS = DefaultOperatorResolver()
_OPERATORS.operator_table["in"][0].precedence = 250  # As in R: between `*` and `:`.
_OPERATORS.operator_table["|"][0]._accepts_context = None  # So that it may stand in brackets.


class RandomPart(NamedTuple):
    """`(1 + a | id)`, `(1 + a || id)` or `rw(time | id)`."""

    groups: list[str]  # The columns whose combinations they are. A walk may have none.
    has_intercept: bool = True
    slopes: tuple[tuple[str, ...], ...] = ()  # As terms.
    is_correlated: bool = True
    time: str | None = None


class Terms:
    """Factors are known by their code. `labels` has the label of each that was written.

    `random` and `strata` have the terms that group the rows, the second by their columns.
    """

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self.columns = columns
        self.labels: dict[str, str] = {}
        left, self._right = sides(text)
        if not left or re.search(r"[+|]", re.sub(r"[({].*[)}]", "", left)):
            raise ValueError(
                f"The formula needs one response before a '~', as in 'y ~ a + b', but is {text!r}."
            )
        self.response = self._code(left.removeprefix("{").removesuffix("}"))
        try:
            self._tree = tokens_to_ast(self._tokens(), _OPERATORS)
        except (FormulaicError, AttributeError) as error:  # The second, for "(a]".
            ours = isinstance(error, FormulaicError)
            cause = shown(str(error).splitlines()[0]) if ours else "Its brackets don't match."
            raise ValueError(
                f"The formula can't be read: {cause} {our_spelling(self._right)}"
            ) from error
        self.random: list[RandomPart] = []
        self.strata: list[list[str]] = []
        self._others: list[str] = []
        self._grouping: set[int] = set()
        summed = (node for added, node in _summands(self._tree) if added)
        self._grouping = {id(node) for node in summed if self._read_grouping(node)}

    def _read_grouping(self, node: Any) -> bool:
        if _symbol(node) == "factor" and (found := re.fullmatch(r"strata\((.*)\)", node.token)):
            self.strata.append([self._column(each.strip()) for each in found[1].split(",")])
            return True
        if _symbol(node) == "factor" and (found := re.fullmatch(r"rw\((.*)\)", node.token)):
            time, _, subjects = found[1].partition("|")
            groups = [self._column(each.strip()) for each in subjects.split(":") if subjects]
            self.random.append(RandomPart(groups, time=self._column(time.strip())))
            return True
        if _symbol(node) == "|":
            self._read_random(*node.args)
            return True
        return False

    def _tokens(self) -> list[Any]:
        """formulaic has no `||`. It becomes `|`, and the name after it is remembered."""
        tokens = list(tokenize(self._right))
        self._after_double_bars: set[int] = set()
        for at, token in enumerate(tokens):
            if token.token == "||":
                token.token = "|"
                names = [each for each in tokens[at + 1 :] if each.token != "("]
                self._after_double_bars.update(map(id, names[:1]))
        return tokens

    def _read_random(self, left: Any, right: Any) -> None:
        has_intercept = True
        slopes: list[tuple[str, ...]] = []
        for added, node in _summands(left):
            if _symbol(node) in ("0", "1"):
                has_intercept = added == (_symbol(node) == "1")
            elif added:
                slopes += [tuple(each.expr for each in term.factors) for term in self._terms(node)]
            else:
                raise ValueError("Before the '|' of a random term, only '1' can be taken out.")
        if not (slopes or has_intercept):
            raise ValueError("A random term of the formula has no effect. Write (1 | group).")
        first = right
        while hasattr(first, "operator"):
            first = first.args[0]
        is_correlated = id(first) not in self._after_double_bars
        ordered = tuple(sorted(dict.fromkeys(slopes), key=len))
        written = set(self.labels)
        for term in self._terms(right):
            groups = [self._column(factor.expr, written) for factor in term.factors]
            self.random.append(RandomPart(groups, has_intercept, ordered, is_correlated))

    def _column(self, code: str, kept: Collection[str] = ()) -> str:
        """Any column is taken as labels here, so `factor(a)` is `a`."""
        if code not in kept:
            self.labels.pop(code, None)
        inner = re.sub(r"^(?:C|factor|as[._]factor)\((.*)\)$", r"\1", code)
        if not re.fullmatch(r"[\w.]+", inner):
            raise ValueError(
                f"The formula groups rows by {shown(code)!r}. Make that a column of the table."
            )
        return shown(inner, "")

    def expanded(self, others: list[str]) -> list[tuple[str, ...]]:
        """Lower orders first. '.' stands for `others`."""
        self._others = others
        terms = [] if self._tree is None else self._terms(self._tree)
        codes = (tuple(factor.expr for factor in term.factors) for term in terms)
        return sorted(filter(None, codes), key=len)

    def _code(self, text: str) -> str:
        if re.fullmatch(r"(?!_s_)[\w.]+", text):
            text = text if column_name(text) is not None else quoted(text)
            code = text
            label = shown(text, "")
        else:
            code, label = translated(text, self.columns)
        self.labels.setdefault(code, label)
        return code

    def _terms(self, node: Any) -> Any:
        symbol = _symbol(node)
        if id(node) in self._grouping:
            return OrderedSet()
        if symbol in ("+", "-"):
            return self._sum(node)
        if symbol == "factor":
            return OrderedSet([Term([Factor(self._code(node.token))])])
        if symbol == ".":
            return OrderedSet(Term([Factor(quoted(name))]) for name in self._others)
        if symbol == "1":
            return OrderedSet([_INTERCEPT])
        if symbol in ("**", "^") and (power := _symbol(node.args[1])).isdecimal():
            base = list(self._terms(node.args[0]))
            sizes = range(1, min(int(power[:9]), len(base)) + 1)
            _require_few(sum(math.comb(len(base), size) for size in sizes[:64]))
            chosen = (some for size in sizes for some in combinations(base, size))
            return _checked(OrderedSet(reduce(operator.mul, some) for some in chosen))
        if symbol not in (":", "*", "/", "in"):
            raise ValueError(
                f"The formula has {shown(symbol)!r} where it has no meaning here. "
                + our_spelling(symbol, "Arithmetic goes inside I(), and a name in backticks.")
            )
        left, right = map(self._terms, node.args)
        if symbol == "in":  # Each term on the left, within all the factors on the right together.
            within = reduce(operator.mul, right, _INTERCEPT)
            return _checked(OrderedSet(term * within for term in left))
        _require_few(len(left) * len(right))
        return _checked(node.operator.to_terms(left, right)) if left else left

    def _sum(self, node: Any) -> Any:
        total: dict[Term, None] = {}
        for added, each in _summands(node):
            zero = _symbol(each) == "0"
            terms = [_INTERCEPT] if zero else self._terms(each)
            for term in terms:
                if added != zero:
                    total.setdefault(term)
                elif term == _INTERCEPT:
                    raise ValueError(
                        "The intercept is in every model, so a formula can't have '0' or '- 1'. "
                        "Leave that out."
                    )
                else:
                    total.pop(term, None)
            _require_few(len(total))
        return OrderedSet(total)


def _summands(node: Any) -> list[tuple[bool, Any]]:
    """In order, each after whether it is added."""
    signed = []
    while node is not None and _symbol(node) in ("+", "-"):  # Too deep to recurse, if long.
        signed.append((_symbol(node) == "+", node.args[-1]))
        node = node.args[0] if len(node.args) == 2 else None
    return (signed if node is None else [*signed, (True, node)])[::-1]


def _symbol(node: Any) -> str:
    if hasattr(node, "operator"):
        return str(node.operator.symbol)
    is_value = node.kind.value == "value" or re.fullmatch(r"_s_\w*", node.token)
    return str(node.token) if is_value else "factor"


def _checked(terms: Any) -> Any:
    if (order := max((len(term.factors) for term in terms), default=0)) > MOST_ORDER:
        raise ValueError(
            f"The formula has an interaction of {order} factors, and the limit is {MOST_ORDER}."
        )
    return terms


def _require_few(count: int) -> None:
    if count > MOST_TERMS:
        size = f"{count:,}" if count < 10**18 else "over 1e18"
        raise ValueError(
            f"The formula expands to {size} terms, and the limit is {MOST_TERMS:,}. Lower the "
            "power, or cross fewer columns."
        )
