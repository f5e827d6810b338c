"""Which column of a study's file has which role. Headings are compared by `key_of`."""

from collections.abc import Mapping
from typing import NamedTuple

from pymc_asi.checks.names import some
from pymc_asi.finemap.files.text import TextTable, key_of

# The best first.
HEADINGS = {
    "id": "rsid rsids id snp markerid markername snpid variantid variant rs",
    "chromosome": "chromosome chrom chr hg19chrc hg18chr",
    "position": "basepairlocation pos bp position genpos ps",  # BOLT's GENPOS is in morgans.
    "effect_allele": "",
    "other_allele": "",
    "z": "zstat tstat zorfstat torfstat stat zscore z",
    "chi_square": "chisq",
    "beta": "beta effect effectsize b slope logor",
    "odds_ratio": "oddsratio or hazardratio",
    "se": "standarderror se stderr sebeta slopese logorse",
    "log_p": "neglog10pvalue log10p neglog10p mlogp mlog10p lp",
    "p": "pvalue p pval pvalnominal",
    "n": "n obsct nmiss totalsamplesize samplesize ntotal weight",
    "cases": "ncase ncases nca ncas nevent",
    "controls": "nctrl ncontrol ncontrols nco ncon ncensor",
    "frequency": "effectallelefrequency a1freq afallele2 freq1 eaf af1 afalt af",
    "trait": "phenotypeid geneid",
    "test": "test",
    "remark": "extra",
    "ref": "ref",
    "alt": "alt",
    "format": "format",  # GWAS-VCF names its fields here,
    "values": "",  # and has them in the column of a study.
}
SIGNS = ("beta", "odds_ratio")
SIZES = ("z", "chi_square", "se", "log_p", "p")


class Alleles(NamedTuple):
    marks: str  # Any of these headings gives the format away.
    effect: str
    other: str


ALLELES = (
    Alleles("effectallele", "effectallele", "otherallele noneffectallele"),  # GWAS-SSF
    Alleles("ea", "ea", "nea oa"),
    Alleles("allele0", "allele1", "allele0"),  # REGENIE and BOLT-LMM
    Alleles("afallele2 acallele2", "allele2", "allele1"),  # SAIGE
    Alleles("markername", "allele1", "allele2"),  # METAL
    Alleles("a1", "a1", "a2 a0"),  # PLINK, GCTA and the PGC
    Alleles("sebeta slopese format", "alt", "ref"),  # FinnGen, GTEx and GWAS-VCF
)
KNOWN = {key for keys in [*HEADINGS.values(), *map(" ".join, ALLELES)] for key in keys.split()}
Roles = dict[str, list[int]]


def roles_in(table: TextTable, given: Mapping[str, str]) -> Roles:
    """The places of each role's columns. Only an ID may have several."""
    roles = {role: table.find(*keys.split()) for role, keys in HEADINGS.items()}
    for marks, effect, other in ALLELES:
        if table.find(*marks.split()) and table.find(effect):
            roles["effect_allele"] = table.find(effect)
            roles["other_allele"] = table.find(*other.split())
            break
    if table.find("afallele2", "acallele2"):  # SAIGE, whose Tstat is a score and no z.
        roles["z"] = []
    if table.find("pr"):  # PLINK's meta-analysis, whose N counts studies.
        roles["n"] = []
    if roles["format"]:
        roles["values"] = list(range(roles["format"][0] + 1, len(table.keys)))

    named = {role: [_place_of(table, role, heading)] for role, heading in given.items()}
    roles = _giving_way(roles, named, table) | named
    roles = {role: places for role, places in roles.items() if places}
    _require_one_each(table, roles)
    _require_enough(table, roles)
    return {role: places if role == "id" else places[:1] for role, places in roles.items()}


def _place_of(table: TextTable, role: str, heading: str) -> int:
    exact = [at for at, own in enumerate(table.headings) if own.lower() == heading.lower()]
    if role not in HEADINGS or not (found := exact or table.find(key_of(heading))):
        raise ValueError(
            f"`columns` maps {role!r} to {heading!r}. Map one of {some(HEADINGS, 30)} to one of "
            f"the file's {some(table.headings, 30)}."
        )
    return found[0]


def _giving_way(roles: Roles, named: Roles, table: TextTable) -> Roles:
    """Without what would compete with the columns that the user has named."""
    dropped: list[str] = []
    if named.keys() & SIZES:
        dropped += SIZES
    if named.keys() & SIGNS:
        dropped += [*SIGNS, "z", "chi_square"]
    roles = roles | {role: [] for role in dropped}
    if "effect_allele" in named and named["effect_allele"] != roles["effect_allele"][:1]:
        key = table.keys[named["effect_allele"][0]]
        pairs = [(each.effect, other) for each in ALLELES for other in each.other.split()]
        partners = [two if one == key else one for one, two in pairs if key in (one, two)]
        roles |= {"other_allele": table.find(*partners)[:1], "frequency": []}
    return roles


def _require_one_each(table: TextTable, roles: Roles) -> None:
    for role, places in roles.items():
        rivals = [
            at for at in places if role == "values" or table.keys[at] == table.keys[places[0]]
        ]
        if len(rivals) > 1 and role != "id":
            names = [table.headings[at] for at in rivals]
            raise ValueError(
                f"{table.path} has the columns {some(names)}, as for several traits. Choose with "
                f"columns={{{role!r}: {names[0]!r}, ...}}."
            )


def _require_enough(table: TextTable, roles: Roles) -> None:
    has = roles.keys()
    in_ids = bool(table.find("slope"))  # GTEx's and tensorQTL's names spell out the alleles.
    for role, known, what in (
        ("effect_allele", "effect_allele" in has or in_ids, "which allele its effects are for"),
        (
            "z",
            has & {"z", "values"} or (has & SIGNS and has & SIZES),
            "a z, or an effect with its se",
        ),
        ("id", "id" in has or has >= {"chromosome", "position"}, "an ID or a position"),
    ):
        if not known:
            raise lacking(table, role, what)


def lacking(table: TextTable, role: str, what: str) -> ValueError:
    return ValueError(
        f"The header of {table.path} doesn't give {what}: it reads {some(table.headings, 30)}. "
        f"Name the column with columns={{{role!r}: ...}}."
    )
