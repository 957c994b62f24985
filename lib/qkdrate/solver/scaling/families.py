"""Sectors that have the same states and no objective are scaled together, as a family."""

import functools
from dataclasses import dataclass

import numpy as np

from qkdrate.core.kernel import balls
from qkdrate.core.kernel.balls import Floats
from qkdrate.core.kernel.program import Program, Sector
from qkdrate.solver.factored import Factored
from qkdrate.solver.packing import Indices
from qkdrate.solver.scaling.gram_block import source_forms
from qkdrate.solver.scaling.rounded import RoundedProgram
from qkdrate.solver.scaling.splitting import Splitting
from qkdrate.solver.scaling.symmetry import Conjugation
from qkdrate.solver.scaling.whitening import Whitening, whiten

_LARGEST_REMEMBERED = 16


@dataclass(frozen=True)
class Family:
    """Sectors with the same states, its members, which share a whitening and a source's forms."""

    numbers: Indices
    """The indices of its sectors in the program, in order."""
    sector: Sector
    symmetry: Conjugation | None
    whitening: Whitening
    rows: Indices
    """(member, form): the forms of each member's source, if the program has one."""
    values: Floats
    """The right-hand sides of those forms."""
    gram_forms: Floats | Factored | None
    """Their coefficients on G."""
    splitting: Splitting | None = None


@dataclass(frozen=True, eq=False)
class _SourceKey:
    """A sector as a key of the cache.

    Two are equal only if every bit of their balls is, so the cache changes no result.
    """

    sector: Sector
    partners: tuple[int, ...] | None
    has_source: bool
    is_single: bool

    def __hash__(self) -> int:
        """A few floats tell most sectors apart, and are far quicker to get than all the bits."""
        return hash((*map(float, self.sector.epsilons), *map(complex, self.sector.gram[0])))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SourceKey) and self._content == other._content

    @functools.cached_property
    def _content(self) -> tuple[object, ...]:
        sector = self.sector
        parts = [*sector.epsilons, *(x for z in sector.gram.flat for x in (z.real, z.imag))]
        bits = ((x.mid().man_exp(), float(x.rad())) for x in parts)
        return self.partners, self.has_source, self.is_single, sector.owners, *bits


def _prepared(source: _SourceKey) -> tuple[Whitening, Floats, Floats | Factored | None]:
    """A sector's whitening, and its forms' right-hand sides and coefficients on G."""
    symmetry = None if source.partners is None else Conjugation(source.partners)
    whitening = whiten(source.sector, symmetry)
    if not source.has_source:
        return whitening, np.zeros(0), None
    return whitening, *source_forms(source.sector, whitening, symmetry, source.is_single)


_remembered = functools.lru_cache(maxsize=32)(_prepared)
"""The states are the same all along a curve, and in most searches."""


def alike_sectors(program: Program) -> list[list[int]]:
    """Each family's sectors. Sector 0 comes first. It is alone, as is any with an objective."""
    apart = {0, *(term.sector for term in program.entropies), *(s for s, _ in program.costs)}
    alike: dict[object, list[int]] = {}
    for s, sector in enumerate(program.sectors):
        key: object = s
        if s not in apart:
            key = (
                sector.owners,
                *map(float, sector.epsilons),
                balls.to_floats(sector.gram).data.hex(),
            )
        alike.setdefault(key, []).append(s)
    return list(alike.values())


def split_family(sector: Sector, splitting: Splitting) -> Family:
    """The family of a program's only sector, in the basis that splits it."""
    values, gram_forms = source_forms(sector, splitting.whitening, None, True)
    first, rows = np.zeros(1, dtype=np.intp), np.arange(len(values))[None]
    return Family(first, sector, None, splitting.whitening, rows, values, gram_forms, splitting)


def family(
    program: RoundedProgram, numbers: list[int], symmetry: Conjugation | None, start: int
) -> Family:
    """The family of these sectors, with its forms numbered from `start`."""
    sector = program.exact.sectors[numbers[0]]
    partners = None if symmetry is None else symmetry.partners
    source = _SourceKey(sector, partners, program.exact.has_source, len(program.exact.sectors) == 1)
    prepare = _prepared if len(sector.owners) > _LARGEST_REMEMBERED else _remembered
    whitening, values, gram_forms = prepare(source)
    rows = np.arange(start, start + len(numbers) * len(values)).reshape(len(numbers), -1)
    return Family(np.array(numbers), sector, symmetry, whitening, rows, values, gram_forms)
