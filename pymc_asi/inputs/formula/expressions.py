"""The Python inside a formula's terms.

While fitting it is the user's own, and may be anything. In a result it is data from anywhere, so
it is never handed to Python: it is walked here, and only what is listed, or passed in, is called.
"""

import ast
import json
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_asi.inputs.columns import MOST_LEVELS, as_numbers, refuse_disguised
from pymc_asi.inputs.names import nearest
from pymc_asi.inputs.notices import warn


class Coded(NamedTuple):
    """What `C` returns."""

    values: Any
    contrasts: Any = None
    levels: Any = None


_ELEMENTWISE = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power abs sign floor ceil round sin "
    "cos tan tanh arcsin arctan arcsinh minimum maximum clip where"
)
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")
STATEFUL = {
    name: TRANSFORMS[name] for name in ("bs", "cr", "cc", "poly", "scale", "center", "standardize")
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        f"{module}{name}": getattr(np, name)
        for name in _ELEMENTWISE.split()
        for module in ("", "np.", "numpy.")
    },
    **{name: TRANSFORMS[name] for name in _CONTRASTS},
    **{f"contr.{name.lower()}": getattr(TRANSFORMS["contr"], name.lower()) for name in _CONTRASTS},
    **STATEFUL,
    "I": lambda values: values,
    "C": Coded,
}
_ARITHMETIC = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
}  # fmt: skip
_COMPARISONS = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_QUOTED = re.compile(r"""`([^`]*)`|Q\(("[^"]*"|'[^']*')\)|"[^"]*"|'[^']*'""")
_MASKED = re.compile(r"_q_([0-9a-f]*)_")


def quoted(name: str) -> str:
    """Python for the column of this name, whatever is in the name."""
    return f"_q_{name.encode().hex()}_"


def shown(code: str, marks: str = "`") -> str:
    return _MASKED.sub(lambda found: marks + bytes.fromhex(found[1]).decode() + marks, code)


def column_name(code: str) -> str | None:
    return shown(code, "") if _MASKED.fullmatch(code) else None


def tree_of(code: str) -> ast.expr:
    def mask(found: re.Match[str]) -> str:
        return (
            quoted(found[1])
            if found[1] is not None
            else quoted(found[2][1:-1])
            if found[2]
            else found[0]
        )

    try:
        return ast.parse(_QUOTED.sub(mask, code).strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"The formula's {shown(code)!r} is not Python.") from error


def names_in(code: str) -> list[str]:
    """Those that may be columns."""
    nodes = list(ast.walk(tree_of(code)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return [
        shown(node.id, "")
        for node in nodes
        if isinstance(node, ast.Name) and id(node) not in called
    ]


class Evaluator:
    """`memory` holds what fitting fixed: constants, the transforms' states, and what isn't ours."""

    def __init__(
        self,
        frame: pd.DataFrame,
        memory: dict[str, Any],
        namespace: Mapping[str, Any],
        fitting: bool,
        argument: str,
    ) -> None:
        self.frame, self.memory, self.namespace = frame, memory, namespace
        self.fitting, self.argument = fitting, argument

    def __call__(self, node: ast.expr) -> Any:
        text = shown(ast.unparse(node))
        if text in self.memory["constants"]:
            return self.memory["constants"][text]
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple):
            return [self(each) for each in node.elts]
        if isinstance(node, ast.Name) and (name := shown(node.id, "")) in self.frame.columns:
            return self.frame[name].copy()
        if (
            text in FUNCTIONS
            and not isinstance(node, ast.Call)
            and (text.startswith("contr.") or text in _CONTRASTS)
        ):
            return FUNCTIONS[text]()
        with np.errstate(all="ignore"):
            value = self._worked_out(node, text)
        constant = (
            value.tolist()
            if isinstance(value, np.generic | np.ndarray) and np.size(value) < len(self.frame)
            else value
        )
        if self.fitting and _is_plain(constant) and np.size(constant) < len(self.frame):
            self.memory["constants"][text] = (
                constant  # Such as x.mean(), which new rows mustn't change.
            )
        return value

    def _worked_out(self, node: ast.expr, text: str) -> Any:
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _ARITHMETIC:
            parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            return _ARITHMETIC[type(node.op)](*(self._numbers(each) for each in parts))  # type: ignore[operator]
        if (
            isinstance(node, ast.Compare)
            and len(node.ops) == 1
            and type(node.ops[0]) in _COMPARISONS
        ):
            return _COMPARISONS[type(node.ops[0])](self(node.left), self(node.comparators[0]))
        if isinstance(node, ast.Call) and re.fullmatch(r"[\w.]+", name := ast.unparse(node.func)):
            is_method = "." in name and shown(name.split(".")[0], "") in self.frame.columns
            if not is_method and all(each.arg for each in node.keywords):
                return self._call(node, name, text)
        if isinstance(node, ast.Name):
            name = shown(node.id, "")
            if name not in self.namespace:
                raise ValueError(
                    f"The formula uses {name!r}, but `{self.argument}` has no such column."
                    f"{nearest(name, self.frame.columns.tolist())}"
                )
            return self.namespace[name]
        if not self.fitting:
            return self._passed(text, "a function of the table")(self.frame)
        columns = {
            each.id: self(each)
            for each in ast.walk(node)
            if isinstance(each, ast.Name) and shown(each.id, "") in self.frame.columns
        }
        return eval(ast.unparse(node), {"np": np, **self.namespace, **columns})

    def _numbers(self, node: ast.expr) -> Any:
        value, where = self(node), f"The formula's {shown(ast.unparse(node))!r}"
        if not isinstance(value, pd.Series):
            return np.asarray(value, np.float64)
        if (numbers := as_numbers(value, where)) is None:
            refuse_disguised(sorted(set(map(str, value))), where)
            raise TypeError(f"{where} holds labels, and is used as a number.")
        return numbers

    def _call(self, node: ast.Call, name: str, text: str) -> Any:
        function = self._function(name)
        ours = function is FUNCTIONS.get(name)
        numeric = (
            ours
            and name not in ("C", "I")
            and not name.endswith("where")
            and name not in _CONTRASTS
            and not name.startswith("contr.")
        )
        arguments = [
            self._numbers(each) if numeric and not at else self(each)
            for at, each in enumerate(node.args)
        ]
        options = {str(each.arg): self(each.value) for each in node.keywords}
        if not ours:
            value = function(*arguments, **options)
            if self.fitting:
                _warn_unless_by_row(function, arguments, options, value, text)
            return value
        if name in STATEFUL:
            sizes = [*arguments[1:2], options.get("df"), options.get("degree")]
            if any(isinstance(each, int | float) and each > MOST_LEVELS for each in sizes) or any(
                key[0] == "_" for key in options
            ):
                raise ValueError(
                    f"The formula's {text!r} asks for more than the limit of {MOST_LEVELS:,} "
                    "columns."
                )
            options["_state"] = state = _restored(self.memory["states"].get(text, {}))
        try:
            value = function(*arguments, **options)
        except (TypeError, ValueError, KeyError) as error:
            raise ValueError(
                f"The formula's {text!r} fails on `{self.argument}`: {error}"
            ) from error
        if self.fitting and name in STATEFUL:
            self.memory["states"][text] = json.loads(
                json.dumps(state, default=lambda each: each.tolist())
            )
        return value

    def _function(self, name: str) -> Any:
        if not self.fitting:
            listed = name in FUNCTIONS and name not in self.memory["foreign"]
            return FUNCTIONS[name] if listed else self._passed(name, "the function")
        root = name.split(".")[0]
        if name in FUNCTIONS and not callable(self.namespace.get(name)):
            return FUNCTIONS[name]
        try:
            function = eval(name, {"np": np, **self.namespace})
        except (NameError, AttributeError) as error:
            raise ValueError(
                f"The formula calls {name!r}, but {root!r} is not defined where `fit` is called. "
                "Pass it in `context`."
            ) from error
        if function is not FUNCTIONS.get(name) and name not in self.memory["foreign"]:
            self.memory["foreign"].append(name)
        return function

    def _passed(self, name: str, what: str) -> Any:
        if not callable(self.namespace.get(name)):
            raise ValueError(
                f"The formula uses {name!r}, which is not on the list of what a result may run. "
                f"If you trust it, pass {what} by name: context={{{name!r}: ...}}."
            )
        return self.namespace[name]


def _is_plain(value: Any) -> bool:
    return (
        all(map(_is_plain, value))
        if isinstance(value, list | tuple)
        else isinstance(value, str | int | float)
    )


def _restored(state: Any) -> Any:
    """JSON has made text of the keys that were numbers."""
    if not isinstance(state, dict):
        return state
    return {
        int(key) if key.isdigit() else key: np.array(each)
        if key == "constraints" and isinstance(each, list)
        else _restored(each)
        for key, each in state.items()
    }


def _warn_unless_by_row(
    function: Any, arguments: list[Any], options: dict[str, Any], value: Any, text: str
) -> None:
    if np.ndim(value) == 0 or not arguments or np.shape(value)[:1] != np.shape(arguments[0])[:1]:
        return
    n = len(value)
    try:
        part = function(
            *(each[n // 2 :] if np.shape(each)[:1] == (n,) else each for each in arguments),
            **options,
        )
        same = pd.DataFrame(np.asarray(part)).equals(
            pd.DataFrame(np.asarray(value)[n // 2 :])
        ) or np.allclose(part, value[n // 2 :])
    except (TypeError, ValueError):
        same = False
    if not same:
        warn(
            f"The formula's {text!r} gives a row a value that depends on the other rows, so new "
            "rows wouldn't be treated as these are. Use scale(), center(), poly() or bs(), which "
            "remember."
        )
