"""Our answers beside SciPy's. Each comparison is "right", "wrong" with status ok, or "failed"."""

import jax
import numpy as np

import jaxmeta as jm
from tests.differential import curves, reference
from tests.differential.reference import verdict

STEP = 1e-5


def _with_slope(case, analysis):
    """`analysis(model)` gives a result and numbers. These come with their slope by the logarithm
    of the first parameter."""
    model = case.model()
    name = next(iter(case.values))

    def numbers(factor):
        return analysis(curves.scaling(case, name)(model, factor))

    value, slope, result = jax.jvp(numbers, (1.0,), (1.0,), has_aux=True)
    return result, np.asarray(value), np.asarray(slope)


def trajectories(case):
    """Each density to its own relative accuracy, however small it is."""
    ts = np.linspace(0, case.family.span, 7)
    exact, above, below = (reference.states(case.scaled(1 + x), ts[1:]) for x in (0, STEP, -STEP))

    def ours(model):
        run = jm.simulate(model, ts * case.tempo, case.y0())
        return case.unscaled(run.ys[1:]), run

    run, _, slopes = _with_slope(case, ours)
    slope = (above - below) / (2 * STEP)
    # Where neighbours part fast, so do errors.
    size = exact + 1e-2 * np.abs(slope) + 1e-120
    plain = ours(case.model())
    yield "trajectory", verdict(plain[1].ok, np.asarray(plain[0]), exact, 1e-4 * size)
    bend = np.abs(above - 2 * exact + below) / STEP
    allowed = 1e-3 * (np.abs(slope) + size) + bend
    yield "trajectory's gradient", verdict(run.ok, slopes, slope, allowed)


def ends(case):
    end = reference.end_of(case)
    if end.kind is None:
        return
    above, below = (reference.end_of(case.scaled(1 + x)) for x in (10 * STEP, -10 * STEP))
    sizes = np.repeat(
        np.maximum(end.y, 1e-3 * case.start.ravel()).reshape(case.start.shape).max(axis=1),
        case.family.patches,
    )
    sizes = np.maximum(sizes, 1e-3 * case.start.max())
    slope = (above.y - below.y) / (20 * STEP)
    smooth = above.kind == below.kind == end.kind
    smooth = smooth and (np.abs(above.y - 2 * end.y + below.y) < 1e-6 * sizes).all()
    allowed = 2e-3 * (np.abs(slope) + sizes)

    J = reference.jacobian(case, end.y)
    lacks = end.y == 0
    # `attractor` brings in what is absent and could invade, which SciPy's run never sees.
    invadable = lacks.any() and reference.growth(case, J[lacks][:, lacks]) > -1e-3
    if not invadable:

        def means(model):
            found = jm.attractor(model, case.y0())
            return case.unscaled(found.mean), found

        found, mean, slopes = _with_slope(case, means)
        yield "kind", verdict(found.ok, float(found.kind == end.kind), 1, 0)
        yield "attractor", verdict(found.ok, mean, end.y, 1e-5 * sizes)
        if end.kind == "cycle":
            period = float(found.period) / case.tempo
            yield "period", verdict(found.ok, np.nan_to_num(period), end.period, 1e-5 * end.period)
            if found.kind == "cycle" and not case.family.discrete:
                yield from curves.cycles(case, found, (0.7, 1.4), case.y0())
        if smooth:
            yield "attractor's gradient", verdict(found.ok, slopes, slope, allowed)

    def state(model):
        rest = jm.equilibrium(model, case.y0())
        return case.unscaled(rest.y), rest

    rest, y, slopes = _with_slope(case, state)
    # A map can wipe out in one step what its start holds. `equilibrium` lets that invade again.
    wiped_out = invadable and case.family.discrete and _loses_a_compartment(case, end.y)
    another = wiped_out or _is_a_saddle_beside_the_start(case, rest, y)
    if end.kind == "equilibrium" and not another:
        yield "equilibrium", verdict(rest.ok, y, end.y, 1e-5 * sizes)
        if smooth:
            yield "equilibrium's gradient", verdict(rest.ok, slopes, slope, allowed)
        yield from thresholds(case, end.y)
    else:
        terms = np.abs(reference.jacobian(case, np.nan_to_num(y))) @ (np.abs(y) + 1e-6 * sizes)
        yield "equilibrium", verdict(rest.ok, case.field()(y), 0, 1e-8 * terms)


def thresholds(case, y):
    """From a stable equilibrium, as the first parameter falls and as it rises."""
    name, other, *_ = case.values
    model = case.model()
    start = (y.reshape(case.start.shape) * case.units).reshape(case.y0().shape)

    scaled = curves.scaling(case, name)

    for last in (0.2, 4):
        if (exact := reference.onset(case, y, last)) is None:
            return

        def onset(factor, last=last):
            found = jm.threshold(
                curves.scaling(case, other)(model, factor), scaled, (1, last), start
            )
            return found.value, found

        value, slope, found = jax.jvp(onset, (1.0,), (1.0,), has_aux=True)
        if found.status.matches("stays_stable"):
            yield "threshold", verdict(True, float(np.isnan(exact)), 1, 0)
            continue
        yield "threshold", verdict(found.ok, value, exact, 1e-6 * exact)
        if found.ok:
            yield from curves.loci(case, found, last, start)
        if found.kind == "hopf":
            yield from curves.cycles(case, found, sorted([1, last]), start)
        # Beside a branch point the reference has only eight digits, so this step is longer.
        step = 100 * STEP
        nearby = [reference.onset(case.scaled(1 + x, other), y, last) for x in (step, -step)]
        if None not in nearby and np.isfinite([exact, *nearby]).all():
            expected = (nearby[0] - nearby[1]) / (2 * step)
            allowed = 1e-3 * (abs(expected) + exact)
            yield "threshold's gradient", verdict(found.ok, slope, expected, allowed)
            points = jm.branch(model, scaled, (1, last), start, switches=0).special_points
            first = points.value[0] if len(points) else np.inf
            yield "branch", verdict(True, first, exact, 1e-6 * exact)


def _loses_a_compartment(case, y):
    return (case.start.any(axis=1) & ~y.reshape(case.start.shape).any(axis=1)).any()


def _is_a_saddle_beside_the_start(case, rest, y):
    """That is the one which `equilibrium` is meant to give, although the trajectory leaves it."""
    if not rest.ok:
        return False
    start = case.start.ravel()
    J = reference.jacobian(case, y)
    if case.family.declared:
        near = np.abs(y - start) <= 0.3 * (start + start.max() / 10)
    else:
        near = np.abs(case.field()(start) - J @ (start - y)) <= 0.3 * np.abs(J) @ np.abs(start - y)
        near &= (np.abs(y) < 1e-9) | (np.abs(y - start) <= 0.3 * np.abs(y))
    return near.all() and reference.growth(case, J) > 1e-6


def comparisons(case):
    """Pairs of what was compared and the verdict."""
    yield from trajectories(case)
    yield from ends(case)
