"""`--part K/N`, by which `make validate` divides its long jobs, must leave no test out."""

from types import SimpleNamespace

import pytest
from conftest import pytest_collection_modifyitems


def divided(count, part):
    """Which of so many tests are kept, and which are reported as left out."""
    kept, left_out = list(range(count)), []
    hook = SimpleNamespace(pytest_deselected=lambda items: left_out.extend(items))
    pytest_collection_modifyitems(SimpleNamespace(getoption={"--part": part}.get, hook=hook), kept)
    return kept, left_out


@pytest.mark.parametrize("count", [0, 1, 3, 4, 41])
def test_each_test_is_in_one_part(count):
    parts = [divided(count, f"{k}/4") for k in (1, 2, 3, 4)]
    assert [test for kept, _ in parts for test in kept] == list(range(count))
    for kept, left_out in parts:
        assert len(kept) in (count // 4, count // 4 + 1)
        assert sorted(kept + left_out) == list(range(count))


@pytest.mark.parametrize("part", ["0/4", "5/4", "1/0", "2", "-1/4", "1/4/2"])
def test_a_part_that_does_not_exist_is_refused(part):
    with pytest.raises(pytest.UsageError, match="K from 1 to N"):
        divided(8, part)
