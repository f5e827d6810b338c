"""The families of the response, one to a file. Every file here is found without being listed."""

from importlib import import_module
from pkgutil import iter_modules

from pymc_asi.checks.options import require_choice
from pymc_asi.families.base import FAMILIES, LINKED, Family, Observed, Unlisted
from pymc_asi.tables.rows import Column

__all__ = [
    "FAMILIES",
    "NORMAL",
    "Family",
    "Observed",
    "default_family",
    "family_named",
    "family_of_result",
]

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

NORMAL = FAMILIES["normal"]


def family_named(name: str, link: str | None = None) -> Family:
    aliases = {alias: each for each in FAMILIES.values() for alias in each.aliases}
    if not isinstance(name, str) or name not in aliases:
        require_choice("family", name, FAMILIES)
    family = (FAMILIES | aliases)[name]
    links = [own for each, own in LINKED if each == family.name]
    if link is not None and link not in links:
        raise ValueError(
            f"With family={name!r}, `link` must be {' or '.join(map(repr, links))}, not {link!r}."
        )
    return LINKED[family.name, link or family.link]


def default_family(y: Column, link: str | None) -> Family:
    return family_named("bernoulli" if y.series.nunique() == 2 else "normal", link)


def family_of_result(name: str, link: str = "") -> Family:
    return LINKED.get((name, link)) or FAMILIES.get(name, Unlisted())
