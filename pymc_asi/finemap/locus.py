"""z-scores and an LD matrix as users have them, aligned and checked."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.checks.names import encoded, find, is_labelled, some
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import require_between, require_choice
from pymc_asi.data.layout import Layout, dense
from pymc_asi.tables.columns import as_numbers
from pymc_asi.tables.frames import index_of, to_pandas
from pymc_asi.tables.rows import Rows

# What rounding may leave of an entry of a correlation matrix: to two decimals, and a little more.
ROUNDING = 0.011
TILE = 256
DROP = "or pass missing='drop' to `fine_map` or `check_ld`"


class Variants(NamedTuple):
    """Those that were given, in the order of `ld`."""

    names: pd.Index
    kept: Ints
    reordered: bool  # `z` came in another order.

    def values_of(self, given: Any, argument: str) -> Floats:
        """One number a variant, by label or else by position. Dropped variants get NaN."""
        values = np.full(len(self.names), np.nan)
        given = to_pandas(given, argument)
        if (is_labelled(given) and not isinstance(self.names, pd.RangeIndex)) or isinstance(
            given, Mapping
        ):
            given = pd.Series(given)
            if given.index.has_duplicates:
                raise _repeated(given.index, argument)
            at = find(self.names[self.kept], given.index)
            if (at < 0).any():
                absent = some(self.names[self.kept][at < 0])
                raise ValueError(f"`{argument}` has no entry for {absent}. Add one.")
            values[self.kept] = _numbers(given.iloc[at], argument)
            return values
        if np.shape(given) not in (values.shape, (len(values), 1)):
            raise ValueError(
                f"`{argument}` has shape {np.shape(given)}, but there are {len(values)} variants. "
                "Give one number for each."
            )
        numbers = _numbers(given, argument)
        if self.reordered and np.ptp(numbers) != 0:
            raise ValueError(
                f"`z` and `ld` are in different orders, and `{argument}` has no labels to say "
                f"which it follows. Pass it as a Series: pd.Series({argument}, index=z.index)."
            )
        values[self.kept] = numbers[self.kept]
        return values


class Locus(NamedTuple):
    """In the order of `ld`, which is the user's own array wherever that can be read in place."""

    z: Floats
    ld: Matrix
    sizes: Floats  # Each variant's n.
    layout: Layout
    given: Variants

    @property
    def n(self) -> int:
        return round(self.sizes.max())

    @property
    def units(self) -> Floats:
        return np.sqrt((self.z**2 + self.sizes - 2) / (self.sizes - 1))

    @property
    def adjusted(self) -> Floats:
        """√(n - 1) times each variant's correlation with the trait."""
        return self.z / self.units

    @property
    def roots(self) -> Floats:
        """Of each variant's share of the largest n."""
        return np.sqrt(self.sizes / self.sizes.max())

    def turning(self, variants: Iterable[int]) -> "Locus":
        z = self.z.copy()
        z[list(variants)] *= -1.0
        return self._replace(z=z)

    def correlations_among(self, variants: Ints) -> Floats:
        """Of the z-scores, if each variant's people are a random part of the study."""
        among = self.ld[np.ix_(variants, variants)].astype(np.float64)
        roots = self.roots[variants]
        among = (among + among.T) * np.outer(0.5 * roots, roots)
        np.fill_diagonal(among, 1.0)
        return among  # type: ignore[no-any-return]


def read_locus(z: Any, ld: Any, n: Any, missing: str = "error") -> Locus:
    require_choice("missing", missing, ("error", "drop"))
    z = to_pandas(z, "z")
    ld = to_pandas(ld, "ld")
    names = _labels(ld)
    matrix = _matrix(ld.to_numpy() if isinstance(ld, pd.DataFrame) else ld)
    own = index_of(z) if isinstance(z, pd.Series | pd.DataFrame) else None
    reordered = False
    if own is not None and names is not None and not isinstance(own, pd.RangeIndex):
        z = _aligned(z, own, names)
        reordered = not z.index.equals(own)
    elif own is not None and not isinstance(own, pd.RangeIndex):
        names = own
    if np.shape(z)[:1] != matrix.shape[:1]:
        raise ValueError(
            f"`z` has {len(np.atleast_1d(z))} variants, and `ld` has {len(matrix)}. Pass the same "
            "variants, or label both so that they can be matched. After `match_variants`, pass "
            "its table to `read_ld`."
        )
    if names is not None and names.has_duplicates:
        raise _repeated(names, "z")
    everyone = np.arange(len(matrix))
    given = Variants(pd.RangeIndex(len(matrix)) if names is None else names, everyone, reordered)
    values = _numbers(Rows((len(matrix), 1), names).series(np.asarray(z), "z"), "z")
    if not np.ndim(n) and not isinstance(n, Mapping):
        require_between("n", n, 3, np.inf)
        n = np.full(len(matrix), round(float(n)))
    sizes = given.values_of(n, "n")
    kept = _complete(values + sizes, matrix) if missing == "drop" else everyone
    if len(kept) < len(matrix):
        if not len(kept):
            raise ValueError("Every variant has NaN in `z`, `n` or `ld`, so none is left.")
        warn(
            f"Left out {len(matrix) - len(kept)} of {len(matrix)} variants, for NaN in `z`, `n` "
            f"or `ld`: {some(given.names.delete(kept))}."
        )
        given = given._replace(kept=kept)
        names = given.names[kept]
        values = values[kept]
        sizes = sizes[kept]
        matrix = matrix[np.ix_(kept, kept)]
    layout = _layout(names, len(values))
    _require("z", values, np.isfinite(values), layout.variables)
    _require("n", sizes, (sizes > 3) & (sizes < np.inf), layout.variables)
    _check_ld(matrix, layout.variables)
    return Locus(values, matrix, sizes, layout, given)


def _require(argument: str, values: Floats, is_fine: np.ndarray, names: pd.Index) -> None:
    if is_fine.all():
        return
    value = values[is_fine.argmin()]
    variant = some(names[~is_fine], 1)
    if np.isnan(value):
        raise ValueError(f"`{argument}` is NaN for variant {variant}. Drop it, {DROP}.")
    raise ValueError(f"`{argument}` is {value:g} for variant {variant}. Drop it.")


def _numbers(values: Any, argument: str) -> Floats:
    series = values if isinstance(values, pd.Series) else pd.Series(np.ravel(values))
    if (numbers := as_numbers(series, f"`{argument}`")) is None:
        raise TypeError(f"`{argument}` must hold numbers, but has {series.iloc[0]!r}.")
    return np.array(numbers, np.float64)


def _repeated(names: pd.Index, argument: str) -> ValueError:
    return ValueError(
        f"The variant name {some(names[names.duplicated()], 3)} stands more than once in "
        f"`{argument}`. Make the names unique, as `match_variants` does."
    )


def _complete(values: Floats, ld: Matrix) -> Ints:
    """Of two variants whose correlation is unknown, the one with more such gaps goes."""
    kept = ~np.isnan(values + np.diagonal(ld))
    gaps = np.array([np.count_nonzero(np.isnan(row) & kept) for row in ld]) * kept
    while gaps.max() > 0:
        worst = len(gaps) - 1 - gaps[::-1].argmax()
        gaps -= np.isnan(ld[:, worst])
        gaps[worst] = 0
        kept[worst] = False
    return np.flatnonzero(kept)


def _labels(ld: Any) -> pd.Index | None:
    if not isinstance(ld, pd.DataFrame):
        return None
    sides = [
        side
        for side in (ld.columns, index_of(ld))
        if side is not None and not isinstance(side, pd.RangeIndex)
    ]
    if (
        len(sides) == 2
        and len(sides[0]) == len(sides[1])
        and list(map(str, sides[0])) != list(map(str, sides[1]))
    ):
        raise ValueError(
            "The rows and the columns of `ld` have different labels. Put both in one order."
        )
    return sides[-1] if sides else None


def _aligned(z: Any, own: pd.Index, names: pd.Index) -> Any:
    if own.equals(names) or own.has_duplicates or names.has_duplicates:
        return z
    at = own.map(str).get_indexer(names.map(str))
    if len(own) != len(names) or (at < 0).any():
        alone = own.map(str).symmetric_difference(names.map(str))
        raise ValueError(
            f"`z` has {len(own)} variants and `ld` has {len(names)}, and only one of them has "
            f"{some(alone)}. Keep the variants that both have."
        )
    return z.iloc[at]


def _matrix(ld: Any) -> Matrix:
    ld = dense(ld) if hasattr(ld, "toarray") else np.asanyarray(ld)
    if ld.ndim != 2 or ld.shape[0] != ld.shape[1] or not ld.size:
        raise ValueError(
            f"`ld` must be a square matrix of correlations, but its shape is {ld.shape}."
        )
    if ld.dtype not in (np.float32, np.float64):
        try:
            ld = ld.astype(np.float32 if ld.dtype == np.float16 else np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                "`ld` must hold only numbers. Make any column of names its index."
            ) from error
    if ld.flags.c_contiguous:
        return ld
    # It is symmetric, so its transpose spares a copy.
    return ld.T if ld.flags.f_contiguous else np.ascontiguousarray(ld)


def _layout(names: pd.Index | None, p: int) -> Layout:
    if names is None:
        return Layout(p)
    if pd.api.types.is_integer_dtype(names):
        return Layout(p, names.tolist())
    given = {str(name): encoded(name) for name in names.tolist() if not isinstance(name, str)}
    return Layout(p, list(map(str, names.tolist())), given=given)


def _check_ld(ld: Matrix, names: pd.Index) -> None:
    """Tile by tile, so that nothing of its size is made."""
    diagonal = np.diagonal(ld)
    if np.isnan(diagonal).any():
        raise ValueError(
            f"`ld` has NaN for {some(names[np.isnan(diagonal)])}, as for a variant that doesn't "
            f"vary. Drop it, {DROP}."
        )
    if (off := np.abs(diagonal - 1.0) > 2 * ROUNDING).any():
        raise ValueError(
            f"`ld` has {diagonal[off.argmax()]:g} on its diagonal for {some(names[off], 1)}, so "
            "it looks like a "
            "covariance. Pass correlations: divide each row and column by the root of its diagonal."
        )
    for first in range(0, len(ld), TILE):
        for second in range(first, len(ld), TILE):
            tile = ld[first : first + TILE, second : second + TILE]
            mirror = ld[second : second + TILE, first : first + TILE].T
            low = tile.min()
            gaps = np.abs(tile - mirror)
            if not (gaps.max() <= ROUNDING and max(-low, tile.max()) <= 1.0 + 2 * ROUNDING):
                row, column = np.argwhere(
                    ~((gaps <= ROUNDING) & (np.abs(tile) <= 1.0 + 2 * ROUNDING))
                )[0]
                raise _bad_entry(
                    tile[row, column], mirror[row, column], names[[first + row, second + column]]
                )


def _bad_entry(value: float, mirrored: float, pair: pd.Index) -> ValueError:
    if np.isnan(value) or np.isnan(mirrored):
        return ValueError(
            f"`ld` has NaN between {some(pair)}. Drop one of them, {DROP}. If this is a "
            "triangle, pass the full square."
        )
    if abs(value) > 1.0 + 2 * ROUNDING:
        return ValueError(
            f"`ld` has {value:g} between {some(pair)}, which is no correlation. Pass r."
        )
    return ValueError(
        f"`ld` is not symmetric: it has {value:g} and {mirrored:g} between {some(pair)}. Pass the "
        "full square."
    )
