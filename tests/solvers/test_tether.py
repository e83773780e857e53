"""When the tethers of floating nodes are tried before Newton's method."""

from firefrac.solvers.tether import Backoff


def plain_starts(needs):
    """The numbers of the solves that start without tethers."""
    backoff, numbers = Backoff(), []
    for number, is_needed in enumerate(needs):
        if not backoff.come_first():
            backoff.note(is_needed)
            numbers.append(number)
    return numbers


def test_solves_that_all_need_tethers_seldom_fail_without_them_first():
    assert len(plain_starts([True] * 1000)) <= 10


def test_one_hard_solve_slows_only_the_next():
    assert plain_starts([False, True, *[False] * 4]) == [0, 1, 3, 4, 5]
