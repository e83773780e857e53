"""Released import paths, and the rule that a class's name has one meaning."""

import re
from collections import Counter
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import firefrac as ff

#: Those that the first release's manual names, and the homes of the names that it exported.
RELEASED = [
    "io.results.Results", "materials.cracks.Damage", "materials.dissipation.Past",
    "problem.conditions.VectorCondition", "problem.places.locate", "schemes.scheme.Scheme",
    "schemes.state.State", "specimens.notched_plate", "io.curves.read_curve", "io.history.History",
    "io.meshes.read_mesh", "io.results.load_results", "solvers.Integral", "solvers.options.direct",
]  # fmt: skip


@pytest.mark.parametrize("path", RELEASED)
def test_released_import_paths(path):
    module, _, name = path.rpartition(".")
    found = getattr(import_module(f"firefrac.{module}"), name)
    assert found is attrgetter(path)(ff) is getattr(ff, name, found) and found.__name__ == name


def test_no_two_classes_share_a_name():
    texts = [path.read_text(encoding="utf-8") for path in Path(ff.__file__).parent.rglob("*.py")]
    names = Counter(name for text in texts for name in re.findall(r"(?m)^class ([A-Z]\w*)", text))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
