import math

import numpy as np
import pytest
from scipy.integrate import quad

from kalmon.monitors.plume.forecast import passage
from kalmon.monitors.plume.transport import (
    CONTINUOUS,
    FIXED_INLET,
    FLUSH,
    FLUX_INLET,
    OPEN,
    SLUG,
    Plume,
    concentration,
)

BASE = Plume(CONTINUOUS, FLUX_INLET, math.inf, 2.0, 0.7, 0.1, 0.05, 0.0, 0.0)
BOUNDARIES = [FLUX_INLET, FIXED_INLET, OPEN]


@pytest.mark.parametrize("decay", [0.0, 1e-12, 0.3, -0.05])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("source", [SLUG, CONTINUOUS, FLUSH])
def test_solves_the_transport_equation(source, boundary, decay):
    plume, h = BASE._replace(source=source, boundary=boundary, decay=decay, duration=2.0), 1e-3
    for x, t in [(0.5, 1.0), (2.0, 3.0), (3.0, 3.5)]:
        left, here, right = (concentration(plume, x + step, 0.0, t) for step in (-h, 0, h))
        rate = (concentration(plume, x, 0.0, t + h) - concentration(plume, x, 0.0, t - h)) / (2 * h)
        transport = 0.1 * (left - 2 * here + right) / h**2 - 0.7 * (right - left) / (2 * h)
        assert here > 0.01
        assert rate == pytest.approx(transport - decay * here, abs=1e-5)


@pytest.mark.parametrize(("source", "inflow"), [(CONTINUOUS, 2.0), (FLUSH, 0.0), (SLUG, 0.0)])
def test_the_flux_at_the_inlet_is_the_source(source, inflow):
    at, beside = (concentration(BASE._replace(source=source), x, 0.0, 0.4) for x in (0.0, 1e-7))
    assert at - 0.1 / 0.7 * (beside - at) / 1e-7 == pytest.approx(inflow, abs=1e-5)


@pytest.mark.parametrize("boundary", [FLUX_INLET, OPEN])
def test_a_slug_keeps_its_mass_less_decay(boundary):
    plume = BASE._replace(source=SLUG, boundary=boundary)
    mass = quad(lambda x: concentration(plume, x, 0.0, 2.0), -8, 12, points=[0, 1.4])[0]
    assert mass == pytest.approx(2.0 * math.exp(-0.1))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("dispersion", [0.1, 1e-5])
def test_a_continuous_source_is_a_train_of_slugs(boundary, dispersion):
    plume = BASE._replace(boundary=boundary, dispersion=dispersion)
    slug = plume._replace(source=SLUG, strength=2.0 * 0.7)
    train = quad(lambda t: concentration(slug, 2.1, 0.0, t), 0, 3.005, points=[2.9, 2.99])[0]
    assert concentration(plume, 2.1, 0.0, 3.005) == pytest.approx(train, rel=1e-6)


def test_a_continuous_point_source_has_the_shape_of_a_train_of_slugs():
    plume = BASE._replace(transverse_dispersion=0.02, transverse_velocity=0.05)
    slug = plume._replace(source=SLUG)
    ratios = [
        concentration(plume, x, y, t) / quad(lambda s: concentration(slug, x, y, s), 0, t)[0]  # noqa: B023
        for x, y, t in [(5.0, 0.0, 7.0), (5.0, 1.0, 30.0), (10.0, -0.5, 13.0), (10.0, 1.0, 20.0)]
    ]
    assert ratios == pytest.approx([ratios[0]] * 4, rel=0.03)


@pytest.mark.parametrize("dispersion", [1.0, 0.05, 1e-3])
@pytest.mark.parametrize(
    "change",
    [{"source": SLUG}, {"duration": 0.5}, {"duration": 15.0}, {}, {"source": FLUSH}],
    ids=str,
)
def test_a_passage_agrees_with_the_curve_on_a_fine_grid(change, dispersion):
    plume = BASE._replace(dispersion=dispersion, **change)
    times = np.geomspace(0.01, 300, 4000)
    curve = np.array([concentration(plume, 4.0, 0.0, t) for t in times])
    peak, arrival, rises, falls = passage(plume, 4.0, 0.0, 0.3 * curve.max())
    above = times[curve > 0.3 * curve.max()]
    assert peak == pytest.approx(curve.max(), rel=5e-3)
    assert np.clip([rises, falls], 0.01, 300) == pytest.approx(above[[0, -1]], rel=5e-3)
    if plume.source == SLUG:
        assert arrival == pytest.approx(times[curve.argmax()], rel=5e-3)
    elif not change:
        assert arrival == pytest.approx(times[curve > 0.5 * peak][0], rel=5e-3)
