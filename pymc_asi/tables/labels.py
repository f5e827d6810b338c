"""Arguments that put rows into groups: `random` and `strata`."""

import re
from collections import defaultdict
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.arrays import Ints
from pymc_asi.checks.names import find, nearest, some
from pymc_asi.tables.columns import missing_value
from pymc_asi.tables.frames import Table, to_pandas
from pymc_asi.tables.rows import Column

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?)?")
_NUMBER = re.compile(r"[-+]?\d{1,24}(\.\d*)?")


class Labelling(NamedTuple):
    """One way to group the rows, as it was given: by the combinations of some values."""

    name: str
    columns: list[str]  # The names by which new rows may have them.
    values: list[Any]

    @classmethod
    def of_columns(cls, names: list[Any], table: Table, argument: str, whose: str) -> "Labelling":
        at = find(names, pd.Index(table.names or []))
        if (at < 0).any():
            name = names[at.argmin()]
            raise ValueError(
                f"`{argument}` names {name!r}, but `{whose}` has no such column."
                f"{nearest(name, table.names or [])} Pass a column's name, or a label for each row."
            )
        texts = list(map(str, names))
        return cls(":".join(texts), texts, [table.column(each) for each in at])

    @classmethod
    def crossed(cls, parts: list["Labelling"]) -> "Labelling":
        columns = [name for each in parts for name in each.columns]
        values = [own for each in parts for own in each.values]
        return cls(
            ":".join(each.name for each in parts), columns * (len(columns) == len(values)), values
        )


class Grouping(NamedTuple):
    name: str
    columns: list[str]
    labels: list[str]
    codes: Ints

    @classmethod
    def of(cls, labelling: Labelling, parts: list[Column]) -> "Grouping":
        """`parts` has the labelling's values, once they are aligned."""
        codes, labels = _coded(parts[0])
        for part in parts[1:]:
            own, names = _coded(part)
            pairs, codes = np.unique(codes * len(names) + own, return_inverse=True)
            labels = [f"{labels[at // len(names)]}:{names[at % len(names)]}" for at in pairs]
        return cls(labelling.name, labelling.columns, labels, codes.astype(np.int64))


def labellings(given: Any, table: Table, argument: str, whose: str) -> list[Labelling]:
    """From labels, a column's name, or several of either. "a/b" and "a:b" are as in a formula."""
    if given is None:
        return []
    if not isinstance(given, dict):
        given = to_pandas(given, argument)
    if np.isscalar(given):
        nested = [[given]] if find([given], pd.Index(table.names or []))[0] >= 0 else _nested(given)
        return [Labelling.of_columns(names, table, argument, whose) for names in nested]
    if isinstance(given, dict | pd.DataFrame):
        return [Labelling(str(name), [str(name)], [values]) for name, values in given.items()]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    if not _lists_several(given, table.values.shape[0]):
        name = getattr(given, "name", None)
        return [Labelling(argument, [], [given]) if name in (None, "") else _named(name, given)]
    found = [each for item in given for each in labellings(item, table, argument, whose)]
    return [
        each if each.columns or len(found) == 1 else each._replace(name=f"{argument}{at}")
        for at, each in enumerate(found)
    ]


def match_labels(new: Grouping, known: pd.Index) -> Ints:
    """The place of each new label among the known ones, or -1.

    One that isn't there as it stands may be there in another spelling: "001" for 1, or a date as
    text.
    """
    places = known.get_indexer(pd.Index(new.labels, object))
    if (places >= 0).all():
        return places  # type: ignore[no-any-return]
    by_meaning = defaultdict(list)
    for place, label in enumerate(known):
        by_meaning[_meaning(label)].append(place)
    dated = any(_ISO_DATE.search(label) for label in known)
    for at in np.flatnonzero(places < 0):
        label = new.labels[at]
        same = by_meaning.get(_meaning(label), [])
        other_kind = re.search(r"\d", label) and bool(_ISO_DATE.search(label)) != dated
        if len(same) > 1 or other_kind:
            raise ValueError(
                f"{new.name!r} has the label {label!r}, which may or may not be one of the fit's: "
                f"{some(known[same] if len(same) else known, 3)}. Write it as those are written."
            )
        places[at] = same[0] if len(same) else -1
    return places  # type: ignore[no-any-return]


def _meaning(label: str) -> str:
    """What is left of a label without its spelling. Those of crossed groupings have parts."""
    label = _ISO_DATE.sub(
        lambda date: str(pd.to_datetime(date[0], utc=True, errors="coerce").value), label
    )
    parts = [part.strip().casefold() for part in label.split(":")]
    parts = [{"true": "1", "false": "0"}.get(part, part) for part in parts]
    return ":".join(
        f"{Decimal(part).normalize():f}" if _NUMBER.fullmatch(part) else part for part in parts
    )


def names_among(given: Any) -> list[str]:
    """All that may be names of columns, before the table is known."""
    if isinstance(given, str):
        return [given, *_nested(given)[-1]]
    if not isinstance(given, list | tuple) or len(given) > 16:
        return []
    return [name for each in given if isinstance(each, str) for name in names_among(each)]


def _named(name: Any, values: Any) -> Labelling:
    return Labelling(str(name), [str(name)], [values])


def _nested(text: Any) -> list[list[str]]:
    levels = str(text).split("/")
    return [re.split(r"\s*:\s*", ":".join(levels[: at + 1]).strip()) for at in range(len(levels))]


def _lists_several(given: Any, n: int) -> bool:
    if not isinstance(given, list | tuple):
        return False
    if len(given) != n and all(isinstance(item, str) for item in given):
        return len(given) <= 16
    return any(np.ndim(item) for item in given[:16])


def _coded(column: Column) -> tuple[Ints, list[str]]:
    """7 and 7.0 are one label, since a column with a missing value is read as floats."""
    codes, distinct = column.series.factorize(sort=column.series.dtype != object)
    if (codes < 0).any():
        raise missing_value(column.where, column.series.index[codes.argmin()], "a missing value")
    texts = [
        str(int(each) if isinstance(each, float) and each.is_integer() else each)
        for each in distinct.tolist()
    ]
    same, labels = pd.Index(texts, object).factorize(sort=column.series.dtype == object)
    return same[codes], labels.tolist()
