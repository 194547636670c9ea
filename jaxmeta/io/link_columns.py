"""Which columns of a list of links hold its ends, its weights and its distances."""

from collections.abc import Sequence

from jaxmeta.io.errors import option
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.table import Table

_COSTS = ("cost", "resistance", "dissimilarity")


def named_ends(table: Table) -> list[int]:
    """The columns named like from and to, or like id1 and id2. There may be more than two."""
    sources, targets = table.find(headings.SOURCE), table.find(headings.TARGET)
    return sources + targets if sources and targets else headings.numbered_pair(table.header or [])


def first_two(table: Table) -> list[int]:
    """Where the ends are unless they are named."""
    values = table.find(headings.WEIGHT) + table.find(headings.DISTANCE)
    return table.others(*values)[:2]


def ends(table: Table) -> list[int]:
    """The columns of the sources and of the targets."""
    if len(named := named_ends(table)) == 2:
        return named
    first = first_two(table)
    sources, targets = table.find(headings.SOURCE), table.find(headings.TARGET)
    # The entries of a matrix say no more about its direction than the matrix does.
    entries = table.find(headings.ROW) and table.find(headings.COLUMN)
    fitting = sources in ([], first[:1]) and targets in ([], first[1:])
    if fitting and len(first) == 2 and not entries:
        return first
    cause = f"it is not clear which of the columns {table.quoted()} hold the two ends of a link."
    raise table.fault(cause, f"Name them with {option('columns', ('SOURCE', 'TARGET'))}.")


def distances(table: Table, ends: Sequence[int], weight: str | int | None) -> list[int]:
    """The columns that may hold the links' lengths, the likeliest first."""
    if weight is not None:
        return [table.column(weight)]
    others = table.numeric(*ends)
    if named := [i for i in table.find(headings.DISTANCE) if i in others]:
        return named
    titles = table.titles
    costs = [i for i in others if headings.mentions(titles[i], (*headings.DISTANCE, *_COSTS))]
    return costs or [i for i in others if not headings.mentions(titles[i], headings.WEIGHT)]


def distance(table: Table, ends: Sequence[int], weight: str | int | None) -> int | None:
    """The column of the links' lengths, if there is one."""
    found = distances(table, ends, weight)
    # A distance comes before a length, but nothing chooses between dist1 and dist2.
    first = next((named for word in headings.DISTANCE if (named := table.find([word]))), [])
    if len(found) > 1 and first != found[:1]:
        raise _which(table, "distances", found)
    return found[0] if found else None


def weight(table: Table, ends: Sequence[int], role: Sequence[str] = headings.WEIGHT) -> int | None:
    """The column of the links' weights. Where there is none, a warning names any that may be."""
    others, numeric, titles = table.others(*ends), table.numeric(*ends), table.titles
    found = others if table.header is None else [i for i in table.find(role) if i in others]
    lengths = [i for i in numeric if headings.mentions(titles[i], headings.DISTANCE)]
    if not found and len(numeric) == 1 and not lengths:
        found = [i for i in numeric if headings.mentions(titles[i], role)]
    if len(found) > 1:
        raise _which(table, "weights", found)
    if found:
        return found[0]
    likely = [i for i in numeric if headings.mentions(titles[i], role) and i not in lengths]
    named = [i for i in table.find(headings.DISTANCE) if i in others]
    if named and role is headings.WEIGHT:
        remedy = (
            f"For a kernel of {titles[named[0]]!r} give its scale, like {option('scale', 300)}."
        )
        table.warn("every link has weight 1.", remedy)
    elif likely or len(numeric) == 1:
        title = titles[(likely or numeric)[0]]
        remedy = f"If column {title!r} holds the weights, give {option('weight', title)}."
        table.warn("every link has weight 1.", remedy)
    return None


def are_all_pairs(sources: Sequence[str], targets: Sequence[str]) -> bool:
    """Whether each two of three or more patches are listed, as in a table of distances."""
    patches = len({*sources, *targets})
    pairs = {frozenset(pair) for pair in zip(sources, targets, strict=True) if pair[0] != pair[1]}
    return patches > 2 and len(pairs) == patches * (patches - 1) // 2


def are_ordered(sources: Sequence[str], targets: Sequence[str]) -> bool:
    """Whether every link runs to a higher number, or every one to a lower."""
    if not all(name.isdecimal() for name in {*sources, *targets}):
        return False
    return len({int(a) < int(b) for a, b in zip(sources, targets, strict=True) if a != b}) == 1


def _which(table: Table, what: str, columns: list[int]) -> Exception:
    remedy = f"Choose one, such as {option('weight', table.titles[columns[0]])}."
    return table.fault(f"the {what} may be in any of the columns {table.quoted(columns)}.", remedy)
