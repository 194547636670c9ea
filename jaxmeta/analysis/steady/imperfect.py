"""Imperfect bifurcations, and how a search for a threshold strides over them.

A population that is almost cut off from the rest of its species nearly dies out, or takes off, by
itself. The equilibrium stays stable, but its curve has a corner that may be too sharp to see, at
densities too small to resolve. A step then goes straight on, and an eigenvalue seems to cross.
"""

from jaxmeta.analysis.steady.equilibrium_curve import EquilibriumCurve
from jaxmeta.analysis.steady.leg import Ending, Leg, Stride
from jaxmeta.analysis.steady.search import Rest
from jaxmeta.numerics.backend import NO, Flag, Mask, Scalar, Vector, first_of, select, when, xp
from jaxmeta.numerics.continuation.step import ContinuationState, Outcome
from jaxmeta.numerics.tolerances import equilibria


def striding(
    curve: EquilibriumCurve,
    rest: Rest,
    state: ContinuationState,
    last: Leg,
    leg: Leg,
    invaded: Flag,
) -> Leg:
    """A `leg` from `rest`, judged by the stride before it, and with the next if it needs one."""
    stride = last.stride
    event = leg.event
    side = xp.where(stride.taken, last.side, leg.side)
    fell_short = stride.taken & (leg.side >= 0)
    located = (state.outcome == Outcome.BRACKETED) & ~fell_short
    end = xp.where(located, event.point.z, state.behind.z)
    end = xp.where(fell_short, xp.where(rest.ok, curve.origin, last.next_start), end)

    # Rare populations are to blame for a real eigenvalue that is theirs, for a density that
    # reaches zero while it is supplied, and for a leg that ends with no event at all.
    stops = (leg.ending == Ending.THRESHOLD) | (leg.ending == Ending.LOST)
    cut_short = fell_short | (stops & (side != 0))
    crossing = curve.crossing(event)
    margin = xp.where(located, equilibria.CROSSING_SLACK * crossing.tolerance, 0)
    supplied, poised = _rare_populations(curve, end, ~rest.absent & cut_short, margin)
    theirs = poised & (crossing.eigenvalue == 0) & ~event.turns & ~invaded
    emptied = supplied & event.zero[len(event.point.modes) :][: len(supplied)]
    imperfect = xp.where(located, theirs | emptied.any(), poised | supplied.any())
    imperfect |= stride.taken & ~rest.ok

    # The flow would leave an unstable equilibrium, so that begins again as after any other event.
    strides = imperfect & (side < 0)
    following = stride.following(curve, end, rest, located)
    start = following.start(curve.interval, end[-1], supplied)
    may_go_on = (strides | located) & (following.length <= equilibria.LONGEST_STRIDE)
    may_go_on &= last.number <= 2 * curve.system.size + equilibria.MOST_STRIDES
    onward = leg._replace(
        ending=first_of(
            (stride.gained_species(rest), Ending.LOST),
            (imperfect & may_go_on, Ending.RESTART),
            (imperfect, Ending.LOST),
            otherwise=leg.ending,
        ),
        next_start=xp.where(strides, start, leg.next_start),
        side=side,
        stride=select(strides, following, Stride.none(rest.y)),
    )
    retraced = _retraced(curve, rest, last, leg, end[:-1])
    return select(stride.must_be_retraced(rest), retraced, onward)


def _rare_populations(
    curve: EquilibriumCurve, z: Vector, present: Mask, margin: Scalar
) -> tuple[Mask, Flag]:
    """Which are too rare to resolve but are supplied, and whether any rare one is poised.

    It is if its growth rate from zero is above minus the `margin`. A species that is rare
    everywhere must clearly grow, since otherwise it is being lost.
    """
    system = curve.system
    y = z[:-1]
    p = z[-1]
    rare = present & (y < equilibria.rare() * curve.fine_scale(z)[:-1])

    def examined() -> tuple[Mask, Flag]:
        value, J, _ = system.derivatives(xp.where(rare, 0, y), p)
        # What is drained at zero does turn negative, and the model is at fault.
        sound = ~(rare & (value < 0)).any()
        supplied = sound & rare & ~system.absent(y, p, rare | ~present)
        slack = xp.where(supplied.any(), margin, -equilibria.clear_growth() * system.rate)
        return supplied, sound & (system.invasion_growth(J, rare, slack) >= 0)

    return when(rare.any(), examined, (rare, NO))


def _retraced(curve: EquilibriumCurve, rest: Rest, last: Leg, leg: Leg, end: Vector) -> Leg:
    """The verdict of a leg that went back over a stride, as far as the state `end`.

    A species that was lost can invade again at the threshold. A population that took off is rare
    again at the corner. If instead the new state persists, the stride began at a fold.
    """
    stride = last.stride
    lost_species = stride.lost_species(rest)
    undone = stride.is_undone(rest, end)
    hysteresis = (leg.ending == Ending.EXHAUSTED) & ~undone
    ending = first_of(
        (hysteresis & stride.from_event, Ending.THRESHOLD),
        (lost_species & (leg.ending == Ending.THRESHOLD), Ending.THRESHOLD),
        (undone & ~lost_species & ~stride.gained_species(rest), Ending.RESTART),
        otherwise=Ending.LOST,
    )
    leg = leg._replace(next_start=curve.origin, side=last.side, stride=Stride.none(rest.y))
    return select(hysteresis, last, leg)._replace(ending=ending)
