import pytest

from tests.random_loops import breaks, drawn, outcome


@pytest.mark.slow
def test_no_law_that_passes_can_be_broken_inside_its_stated_margins():
    assert {outcome(drawn(seed)) for seed in range(5)} == {"pass", "fail"}


@pytest.mark.slow
def test_the_attack_does_break_a_loop_beyond_its_margins():
    loop = drawn(0)._replace(
        kp=1, kd=1, stiffness=0, damping=0, peak=0, ripple=0, together=0, inside=0
    )
    # (s + 1)/s^2 has a delay margin of 0.711, less its own delay and half a period.
    margin = 0.711 - loop.late - loop.period / 2
    assert breaks(loop, [(1, 1.05 * margin)]) and not breaks(loop, [(1, 0.9 * margin)])


@pytest.mark.slow
def test_a_gain_that_is_unstable_for_a_while_fails_though_the_flight_settles():
    assert outcome(drawn(319)) == "fail"


@pytest.mark.slow
def test_a_peak_between_two_corners_is_found():
    assert outcome(drawn(191)._replace(ripple=0, middle=0.25)) == "pass"
