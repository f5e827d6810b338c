"""From the text of a factor, in R's spelling or Python's, to its code, which is Python.

Quoted names and strings are first masked as words, so that nothing reads inside them.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection
from functools import reduce

from pymc_asi.data.formula.functions import our_spelling

MOST_BRACKETS = 100
LONGEST_SUM = 50  # Python recurses over a sum's terms, so a longer one is added up in blocks.
_STRING = r"""(?:\b[rRbBfFuU]{1,2})?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_LITERAL = re.compile(rf"`([^`]*)`|{_STRING}", re.DOTALL)
_MASK = re.compile(r"\b_([qs])_((?:[0-9a-f]{2})*)_\b")
# Python's operators that have the precedence of R's. `_r_` marks them, to be put back.
_AS_IN_R = {r"\^": "**_r_**", "&&?": " and _r_ and ", r"\|\|?": " or _r_ or ", "!(?!=)": " not "}


def quoted(name: str, kind: str = "q") -> str:
    """Python for the column of this name, whatever is in the name."""
    return f"_{kind}_{name.encode(errors='surrogatepass').hex()}_"


def masked(text: str) -> str:
    return _LITERAL.sub(lambda it: quoted(it[0], "s") if it[1] is None else quoted(it[1]), text)


def shown(code: str, marks: str | None = "`") -> str:
    """With the masks off. Without `marks`, names keep theirs."""

    def unmasked(found: re.Match[str]) -> str:
        text = bytes.fromhex(found[2]).decode(errors="replace")
        if found[1] == "s":  # A string.
            return text
        return found[0] if marks is None else marks + text + marks

    return _MASK.sub(unmasked, code)


def column_name(code: str) -> str | None:
    return shown(code, "") if (found := _MASK.fullmatch(code)) and found[1] == "q" else None


def sides(formula: str) -> tuple[str, str]:
    """Those of the '~', masked. The first is empty if there is none."""
    text = re.sub(r"(?<=\w)\s+\(", "(", masked(formula))
    depth = 0
    tilde = 0
    for found in re.finditer(r"[][(){}~]", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        tilde = tilde or (found.start() if found[0] == "~" and not depth else 0)
        if depth > MOST_BRACKETS:
            raise ValueError(f"The formula's brackets are nested more than {MOST_BRACKETS} deep.")
    return text[:tilde].strip(), text[tilde + 1 :]


def tree_of(code: str) -> ast.expr:
    def column(found: re.Match[str]) -> str:
        return quoted(ast.literal_eval(shown(found[1])))

    try:
        text = re.sub(r"\bQ\((_s_\w+)\)", column, masked(code))
        return _parsed(text)
    except (SyntaxError, ValueError, AttributeError, MemoryError) as error:
        raise _not_python(code) from error


def names_in(code: str | ast.expr) -> list[str]:
    """Those that may be columns."""
    nodes = list(ast.walk(tree_of(code) if isinstance(code, str) else code))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = (node for node in nodes if isinstance(node, ast.Name) and id(node) not in called)
    return [shown(node.id, "") for node in names]


def translated(text: str, columns: Collection[str]) -> tuple[str, str]:
    """The code and the label of a factor's masked text."""
    code = _code(text, columns)
    try:
        tidy = masked(ast.unparse(_parsed(text)))
        same = unicodedata.is_normalized("NFKC", text) and _code(tidy, columns) == code
    except (SyntaxError, ValueError, RecursionError):
        same = False
    return code, shown(tidy if same else " ".join(text.split()))


def _code(text: str, columns: Collection[str]) -> str:
    def word(found: re.Match[str]) -> str:
        name = found[0]
        after = text[found.end() : found.end() + 9].lstrip()
        parts = name.split(".")
        for stop in range(len(parts) - after.startswith("("), 0, -1):
            if (start := ".".join(parts[:stop])) in columns and _needs_quotes(start, after):
                return ".".join([quoted(start), *parts[stop:]])
        in_r = re.fullmatch(r"(as|is)\.\w+", name) or re.match("=(?!=)", after)
        return name.replace(".", "_") if in_r else name

    python = re.sub(r"(?<![\w.])[\w.]+", word, text)
    for in_r, in_python in _AS_IN_R.items():
        python = re.sub(in_r, in_python, python)
    try:
        return ast.unparse(_Restored().visit(_parsed(python)))
    except (SyntaxError, ValueError, MemoryError) as error:
        raise _not_python(text) from error


def _needs_quotes(name: str, after: str) -> bool:
    if re.fullmatch(r"True|False|None|[\d.]*([eE]\d*)?", name):
        return False
    if keyword.iskeyword(name):
        return not re.match(r"[\w(\[:]", after)
    return not (name.isidentifier() and unicodedata.is_normalized("NFKC", name))


def _parsed(text: str) -> ast.expr:
    """PyTensor lifts Python's limit on recursion, so the depth is checked here."""
    tree = ast.parse(shown(" ".join(text.split()), None), mode="eval").body
    waiting: list[tuple[ast.AST, float]] = [(tree, 0.0)]
    while waiting:
        node, depth = waiting.pop()
        if depth > 2 * MOST_BRACKETS:
            raise RecursionError
        is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
        deeper = depth + (1 / LONGEST_SUM if is_sum else 1)
        waiting += [(each, deeper) for each in ast.iter_child_nodes(node)]
    return tree


def _not_python(code: str) -> ValueError:
    return ValueError(f"The formula's {shown(code)!r} is not Python. {our_spelling(masked(code))}")


def _is_mark(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id == "_r_"


class _Restored(ast.NodeTransformer):
    """Puts `^`, `&` and `|` back, with their operands as R finds them."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        if not _is_mark(node.values[1]) or _is_mark(node.values[0]):
            return self.generic_visit(node)
        symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = [self.visit(each) for each in node.values if not _is_mark(each)]
        return reduce(lambda left, right: ast.BinOp(left, symbol, right), operands)  # type: ignore[no-any-return]

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.right, ast.BinOp) and _is_mark(node.right.left):
            return ast.BinOp(self.visit(node.left), ast.BitXor(), self.visit(node.right.right))
        first: ast.expr = node
        added = []
        while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Add | ast.Sub):
            added.append((first.op, first.right))
            first = first.left
        if len(added) <= LONGEST_SUM:
            return self.generic_visit(node)
        total = self.visit(first)
        while added:
            block: ast.expr = ast.Constant(0)
            for _ in range(min(LONGEST_SUM, len(added))):
                sign, operand = added.pop()
                block = ast.BinOp(block, sign, self.visit(operand))
            total = ast.BinOp(total, ast.Add(), block)
        return total  # type: ignore[no-any-return]
