"""Column names. Inside they are text or whole numbers, and users get back what they gave."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd


def some(names: Iterable[Any], most: int = 8) -> str:
    names = names.tolist() if isinstance(names, pd.Index) else list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def encoded(name: Any) -> Any:
    """For JSON. A kind of name that it can't hold becomes text."""
    if isinstance(name, tuple):
        return [encoded(part) for part in name]
    if isinstance(name, pd.Timestamp):
        return {"timestamp": name.isoformat()}
    name = name.item() if isinstance(name, np.number | np.bool_) else name
    return name if isinstance(name, str | int | float) else str(name)


def decoded(name: Any) -> Any:
    if isinstance(name, list):
        return tuple(map(decoded, name))
    return pd.Timestamp(name["timestamp"]) if isinstance(name, dict) else name


def find(wanted: Iterable[Any], names: pd.Index) -> np.ndarray:
    """Positions in `names`, or -1. A name that isn't there as it is may be there as text."""
    wanted = list(wanted)
    at = names.get_indexer(pd.Index(wanted, tupleize_cols=False)) if wanted else np.zeros(0, int)
    if (at < 0).any():
        texts = {str(name): position for position, name in enumerate(names)}
        at = np.where(at < 0, [texts.get(str(decoded(encoded(name))), -1) for name in wanted], at)
    return at


def is_labelled(values: Any) -> bool:
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    )


def is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def misreading(names: list[Any]) -> str:
    """What these column names say went wrong when a file was read, if anything."""
    texts = [str(name) for name in names]
    if texts and texts[0].lstrip("\ufeff").startswith("sep="):
        return (
            f" Its header is {texts[0]!r}, the line that Excel reads before the names: pass "
            "`skiprows=1` and that `sep` to the reader."
        )
    unnamed = sum(text.startswith("Unnamed: ") for text in texts)
    if len(texts) > 2 and unnamed >= len(texts) - 1:
        return (
            " Its columns have no names, as when a title line is read as the header: pass "
            "`skiprows=` to the reader."
        )
    for separator in ";\t|":
        if len(texts) <= 2 and any(text.count(separator) > 1 for text in texts):
            return f" Its columns were read as one: read the file with sep={separator!r}."
    if len(texts) == 1:
        return (
            f" Its only column is {texts[0]!r}. If that is a title line, pass `skiprows=` to the "
            "reader."
        )
    return ""


def nearest(name: Any, names: list[Any]) -> str:
    """A remark on why `name` is not among `names`."""
    plain = str(name).strip().casefold()
    for other in names:
        if str(other).strip("\ufeffï»¿ \t\xa0\"'").casefold() == plain:
            return (
                f" It has {other!r}, which differs in spaces, letter case or a stray mark: rename "
                "it."
            )
    return misreading(names)
