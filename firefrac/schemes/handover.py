"""Hand a state over to the same scheme on a finer mesh."""

import numpy as np

from firefrac.adaptation.prolongation import Prolongation
from firefrac.assembly.fields import write
from firefrac.program.copies import Identity, Links, copy_function, copy_hidden
from firefrac.program.store import Store
from firefrac.program.tape import Recorder


def hand_over(
    stores: tuple[Store, Store], recorders: tuple[Recorder, Recorder], prolongation: Prolongation
) -> None:
    """Copy everything in the old store to the new one, on the tape if it is on."""
    links = dict(_links(*stores, prolongation))
    for function in stores[0].public:
        copy_function(function, *links.pop(function))
    copy_hidden(recorders[0].hidden, recorders[1].hidden, links)


def _links(old: Store, new: Store, prolongation: Prolongation) -> Links:
    links: dict = {f: (new.numbers[name], Identity()) for name, f in old.numbers.items()}
    for name, function in old.functions.items():
        how = prolongation.forces if function in old.forces else prolongation.values
        target = new.functions[name]
        links[function] = target, how(function.function_space(), target.function_space())
    return links


def retire(store: Store) -> None:
    """A form that still holds the old Functions must not pass their values off as the state's."""
    for function in store.public:
        write(function, np.nan)
