"""The value of a factor's code.

While fitting it is the user's own, and may be anything. In a result it is data from anywhere, so
it is never handed to Python: it is walked here, and only what is listed, or passed in, is called.
"""

import ast
import json
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.checks.names import nearest
from pymc_asi.data.formula import functions
from pymc_asi.data.formula.functions import CONTRASTS, FUNCTIONS, Coded, truth
from pymc_asi.data.formula.syntax import shown
from pymc_asi.tables.columns import as_numbers, refuse_disguised

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.USub: np.negative,
    ast.UAdd: np.positive, ast.BitXor: functions.caret,
    ast.BitAnd: lambda a, b: truth(a) & truth(b), ast.BitOr: lambda a, b: truth(a) | truth(b),
    ast.Invert: lambda a: ~truth(a), ast.Not: lambda a: ~truth(a),
}  # fmt: skip
_COMPARISONS = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip


class Evaluator:
    """`recipe` holds what fitting fixed: constants, the transforms' states, and what isn't ours."""

    operators = _OPERATORS
    methods: tuple[str, ...] = functions.METHODS

    def __init__(
        self,
        frame: pd.DataFrame,
        recipe: dict[str, Any],
        namespace: Mapping[str, Any],
        fitting: bool,
        argument: str,
    ) -> None:
        self.frame = frame
        self.recipe = recipe
        self.namespace = namespace
        self.fitting = fitting
        self.argument = argument

    def __call__(self, node: ast.expr) -> Any:
        text = shown(ast.unparse(node))
        if text in self.recipe["constants"]:
            return self.recipe["constants"][text]
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple):
            return [self(each) for each in node.elts]
        if isinstance(node, ast.Name) and (name := shown(node.id, "")) in self.frame.columns:
            return self.column(name)
        if text in CONTRASTS:
            return CONTRASTS[text]()
        with np.errstate(all="ignore"):
            value = self._worked_out(node, text)
        if not isinstance(value, pd.Series):
            self._remember(text, value)
        return value

    def column(self, name: str) -> pd.Series:
        column = self.frame[name]
        if column.dtype.kind in "iu" and column.dtype.itemsize < 8:  # Products would overflow.
            return column.astype(np.int64 if isinstance(column.dtype, np.dtype) else "Int64")
        return column.copy()

    def _remember(self, text: str, value: Any) -> None:
        """A constant, such as x.mean(), which new rows mustn't change."""
        if isinstance(value, np.generic | np.ndarray | pd.Series | pd.Index):
            value = value.tolist() if np.size(value) < len(self.frame) else None
        if self.fitting and _is_plain(value) and np.size(np.array(value, object)) < len(self.frame):
            self.recipe["constants"][text] = value

    def _worked_out(self, node: ast.expr, text: str) -> Any:
        if isinstance(node, ast.Name):
            return self._named(shown(node.id, ""))
        if not self.fitting and callable(self.namespace.get(text)):
            return self.namespace[text](self.frame)
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in self.operators:
            parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            operands = [self._numbers(each, isinstance(node.op, ast.BitXor)) for each in parts]
            with self._blaming(text):
                return self.operators[type(node.op)](*operands)
        if isinstance(node, ast.Compare) and (compare := _COMPARISONS.get(type(node.ops[0]))):
            if len(node.ops) == 1:
                left, right = (_uncoded(self(each)) for each in (node.left, *node.comparators))
                with self._blaming(text):
                    return compare(left, right)
        elif isinstance(node, ast.Call) and all(each.arg for each in node.keywords):
            name = ast.unparse(node.func)
            root = shown(name.split(".")[0], "")
            if re.fullmatch(r"[\w.]+", name) and ("." not in name or root not in self.frame):
                return self._call(node, name, text)
            if isinstance(node.func, ast.Attribute) and node.func.attr in self.methods:
                return self._method(node, node.func, text)
        if not self.fitting:
            raise _not_listed(text, "a function of the table")
        return self._by_python(node, text)

    def _named(self, name: str) -> Any:
        if name in self.namespace or name in functions.CONSTANTS:
            return self.namespace.get(name, functions.CONSTANTS.get(name))
        if f"contr.{name}" in CONTRASTS:
            return CONTRASTS[f"contr.{name}"]()
        raise no_column(name, self.frame, self.argument)

    def _by_python(self, node: ast.expr, text: str) -> Any:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        known = {"np": np, "pd": pd, **FUNCTIONS, **functions.CONSTANTS, **self.namespace}
        known |= {each.__name__: function for each, function in self.operators.items()}
        for name in names:
            if shown(name, "") in self.frame.columns:
                known[name] = self.column(shown(name, ""))
        with self._blaming(text):
            return eval(ast.unparse(_WithOurCaret().visit(ast.parse(ast.unparse(node)))), known)

    def _numbers(self, node: ast.expr, keep_truth: bool = False) -> Any:
        value = self(node)
        where = f"The formula's {shown(ast.unparse(node))!r}"
        if isinstance(value, Coded):
            raise TypeError(f"{where} is a factor, and is used as a number.")
        if keep_truth and np.asarray(value).dtype == bool:
            return np.asarray(value)
        if not isinstance(value, pd.Series):
            with self._blaming(shown(ast.unparse(node))):
                return np.asarray(value, np.float64)
        if (numbers := as_numbers(value, where)) is None:
            refuse_disguised(value, where)
            raise TypeError(
                f"{where} holds labels, and is used as a number. Give each label its number in "
                "the table, with `.map`."
            )
        return numbers

    def _method(self, node: ast.Call, method: ast.Attribute, text: str) -> Any:
        owner = self(method.value)
        arguments = [self(each) for each in node.args]
        options = {str(each.arg): self(each.value) for each in node.keywords}
        with self._blaming(text):
            if np.ndim(owner) == 1 and not isinstance(owner, pd.Series):
                owner = pd.Series(
                    owner, self.frame.index if len(owner) == len(self.frame) else None
                )
            return getattr(owner, method.attr)(*arguments, **options)

    def _call(self, node: ast.Call, name: str, text: str) -> Any:
        function = self._function(name)
        ours = function is FUNCTIONS.get(name)

        def argument(each: ast.expr) -> Any:
            value = self(each)
            if ours:
                self._remember(shown(ast.unparse(each)), value)
            return value

        numeric = ours and name in functions.NUMERIC
        arguments = [
            self._numbers(each) if numeric and not at else argument(each)
            for at, each in enumerate(node.args)
        ]
        options = {str(each.arg): argument(each.value) for each in node.keywords}
        if stateful := ours and name in functions.STATEFUL:
            options = {key: each for key, each in options.items() if key[0] != "_"}
            options["_state"] = state = _restored(self.recipe["states"].get(text, {}))
        with self._blaming(text):
            if isinstance(function, np.ufunc) and len(arguments) > function.nin:
                raise TypeError(f"It takes {function.nin} argument(s)")  # The next is overwritten.
            if stateful and np.shape(arguments[:1])[1:2] != (len(self.frame),):
                raise TypeError("It takes a column first")
            more = (*arguments[1:], *options.values()) if stateful and name != "poly" else ()
            if any(
                not isinstance(each, list) and np.shape(each)[:1] == (len(self.frame),)
                for each in more
            ):
                raise TypeError("It takes only one column")
            value = function(*arguments, **options)
        if self.fitting and stateful:
            plain = json.dumps(state, default=lambda each: each.tolist())
            self.recipe["states"][text] = json.loads(plain)
        elif self.fitting and not ours and not _is_by_row(function, arguments, options, value):
            self.recipe.setdefault("across_rows", []).append(text)
        return value

    def _function(self, name: str) -> Any:
        passed = self.namespace.get(name)
        replaced = self.fitting and callable(passed) and not functions.is_ours(name, passed)
        if name in FUNCTIONS and not replaced and name not in self.recipe["foreign"]:
            return FUNCTIONS[name]
        if not self.fitting:
            if not callable(passed):
                raise _not_listed(name, "the function")
            return passed
        try:
            function = eval(name, {"np": np, "pd": pd, **self.namespace})
        except (NameError, AttributeError) as error:
            raise ValueError(
                f"The formula calls {shown(name)!r}, but {shown(name)!r} is not defined where "
                f"`fit` is called. {functions.our_spelling(name + '(', 'Pass it in `context`.')}"
            ) from error
        if name not in self.recipe["foreign"]:
            self.recipe["foreign"].append(name)
        return function

    @contextmanager
    def _blaming(self, text: str) -> Iterator[None]:
        try:
            yield
        except (RecursionError, Warning):
            raise
        except Exception as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            cure = functions.our_spelling(text, "") if text.startswith("C(") else ""
            message = f"The formula's {text!r} fails on `{self.argument}`: {shown(str(error))}"
            raise kind(f"{message.rstrip('.')}. {cure}".strip()) from error


class _WithOurCaret(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return ast.Call(ast.Name("BitXor"), [node.left, node.right], [])
        return node


def no_column(name: str, frame: pd.DataFrame, argument: str) -> ValueError:
    return ValueError(
        f"The formula uses {name!r}, but `{argument}` has no such column."
        f"{nearest(name, frame.columns.tolist())}"
    )


def _not_listed(name: str, what: str) -> ValueError:
    return ValueError(
        f"The formula uses {name!r}, which is not on the list of what a result may run. "
        f"If you trust it, pass {what} by name: context={{{name!r}: ...}}."
    )


def _uncoded(value: Any) -> Any:
    """R compares a factor by its labels."""
    return value.values if isinstance(value, Coded) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float)


def _restored(state: Any) -> Any:
    """JSON has made text of the keys that were numbers."""
    if not isinstance(state, dict):
        return state
    restored = {}
    for key, each in state.items():
        is_array = key == "constraints" and isinstance(each, list)
        restored[int(key) if key.isdigit() else key] = (
            np.array(each) if is_array else _restored(each)
        )
    return restored


def _is_by_row(function: Any, arguments: list[Any], options: dict[str, Any], value: Any) -> bool:
    """Whether the later half of the rows get the same values without the earlier half."""
    if np.ndim(value) == 0 or not arguments or np.shape(value)[:1] != np.shape(arguments[0])[:1]:
        return True
    n = len(value)
    halves = (each[n // 2 :] if np.shape(each)[:1] == (n,) else each for each in arguments)
    try:
        part = np.asarray(function(*halves, **options))
        expected = np.asarray(value)[n // 2 :]
        return bool(
            pd.DataFrame(part).equals(pd.DataFrame(expected)) or np.allclose(part, expected)
        )
    except (TypeError, ValueError):
        return False
