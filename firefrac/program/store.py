"""Everything that lives from one step to the next."""

import firedrake as fd

from firefrac.assembly.fields import Field, Number
from firefrac.errors import InputError


class Store:
    """Whatever is added here is rolled back, taped and saved, with no further code."""

    def __init__(self) -> None:
        self.functions: dict[str, fd.Function] = {}
        self.numbers: dict[str, Number] = {}
        #: The Functions that users see, and that are therefore variables on the tape.
        self.public: list[fd.Function] = []
        #: The Functions that hold nodal forces or masses, and not a field's values.
        self.forces: set[fd.Function] = set()
        #: For each field, the one that holds its value from before the step.
        self.previous: dict[Field, Field] = {}

    def add(self, name: str, field: Field, public: bool = False, force: bool = False) -> Field:
        """Returns the field's value from before the step."""
        is_number = isinstance(field, Number)
        named = self.numbers if is_number else self.functions
        if name in named:
            raise InputError(f"The scheme has a {name!r} of its own. Rename your variable.")
        named[name] = field
        self.public += [field] * public
        self.forces.update([field] * force)
        self.previous[field] = Number() if is_number else fd.Function(field.function_space())
        return self.previous[field]

    @property
    def hidden(self) -> list[Field]:
        public = set(self.public)
        return [field for field in self.previous if field not in public]
