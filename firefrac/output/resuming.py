"""Taking a checkpoint's state into a scheme, unless it is of another mesh or model."""

import math
import re
from typing import Any

import numpy as np

from firefrac.errors import InputError
from firefrac.exchange import look_up
from firefrac.meshes.curves import WAS_BENT
from firefrac.output import control, migrations, refinement, transfer
from firefrac.output.checkpoints import START_AGAIN, Checkpoint, describe
from firefrac.output.description import CONTROL, Description, differing
from firefrac.parallel import Ranks
from firefrac.problem.problem import Problem


def on_saved_mesh(checkpoint: Checkpoint, scheme: Any, ranks: Ranks) -> Any:
    """The scheme to `read` into: with `adapt` a twin, which the scheme can then become."""
    folder, fields = checkpoint.folder, checkpoint.fields(ranks)
    if keywords := missing_keywords(checkpoint.manifest["model"], scheme.fingerprint()):
        raise InputError(
            f"{folder} was written by another model, and can go on only with that. Resume with "
            f"{' and '.join(keywords)}. {START_AGAIN}"
        )
    remedy = _mesh_remedy(scheme.problem)
    return refinement.on_saved_mesh(folder, fields, checkpoint.manifest, scheme, remedy)


def _mesh_remedy(problem: Problem) -> str:
    is_bent = hasattr(problem.first_mesh, WAS_BENT)
    return "It may have been made by refine_mesh(straight=True). " * is_bent + START_AGAIN


def missing_keywords(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """What a model must name to be the saved one, where two fingerprints differ in a default."""
    keywords = []
    if "corrections" in now and "corrections" not in then:
        keywords.append("Problem(corrections=False)")
    if then.get("degree", now["degree"]) != now["degree"]:
        keywords.append(f"Problem(degree={then['degree']:g})")
    for key in (key for key in now if key.endswith("material") and key in then):
        if then[key] != now[key] and then[key] == re.sub(
            r", (Orthogonal|VolDev)\(\)", "", now[key]
        ):
            keywords.append(f"{key.removesuffix('material')}Material(split=None)")
    return keywords


def read(
    checkpoint: Checkpoint, scheme: Any, description: Description, ranks: Ranks
) -> dict[str, np.ndarray]:
    """The saved values at the nodes of a scheme's fields. Another mesh or model is refused."""
    saved, (functions, _) = checkpoint.fields(ranks), scheme.snapshot()
    _compare_meshes(checkpoint, saved, scheme.problem)
    _compare_models(checkpoint, scheme, description)

    values: dict[str, np.ndarray] = {}
    for table in saved.tables(functions, scheme.problem):
        if (found := transfer.matched(table, functions)) is None:
            raise InputError(
                f"The points of {table[0][0]!r} in {checkpoint.folder} lie elsewhere in their "
                "cells, as an unsymmetric quadrature rule's do on another partition. Resume on the "
                "original number of ranks."
            )
        values |= found
    # Formats 1 and 2 do not describe a control, but their state must have met it.
    is_new = description.knows_control and CONTROL not in checkpoint.manifest.get("description", {})
    if is_new and (fault := control.contradiction(scheme, values, checkpoint.manifest["numbers"])):
        raise InputError(
            f"{checkpoint.folder} was written under another control: {fault}. Resume with the "
            f"original control. {START_AGAIN}"
        )
    return values


def restore(checkpoint: Checkpoint, scheme: Any, values: dict[str, np.ndarray]) -> None:
    """Put the values that `read` gave, and the checkpoint's numbers, into the scheme."""
    transfer.assign(scheme.snapshot()[0], values)
    scheme.restore(checkpoint.manifest["numbers"])


def _compare_models(checkpoint: Checkpoint, scheme: Any, description: Description) -> None:
    manifest = checkpoint.manifest
    then, now = manifest["fields"], {k: describe(f) for k, f in scheme.snapshot()[0].items()}
    if "description" not in manifest:  # it is of the first release
        then, now = ({k: f[k] for k in f if k not in migrations.CONVERTED} for f in (then, now))
    differences = _differences(manifest["model"], scheme.fingerprint()) or _differences(then, now)
    # In format 1, the description of a periodic mesh depended on its numbering.
    comparable = manifest["format_version"] > 1 or not transfer.is_periodic(scheme.problem.mesh)
    if not differences and "description" in manifest and comparable:
        names = differing(manifest["description"], description(manifest["time"]))
        differences = [f"it differs in {', '.join(names)}"] if names else []
    if differences:
        raise InputError(
            f"{checkpoint.folder} was written by another model: {'; '.join(differences)}. "
            f"Resume with the original model. {START_AGAIN}"
        )


def _compare_meshes(checkpoint: Checkpoint, saved: Any, problem: Problem) -> None:
    then, keys = saved.vertices()
    if then == (now := transfer.size_of(problem.mesh)):
        wanted = transfer.node_keys(problem.grid.scalars)
        if look_up(problem.mesh.comm, keys, keys[:, :1], wanted) is not None:
            return
        now = "as many, but placed or connected differently"
    raise InputError(
        f"{checkpoint.folder} was written on another mesh: it had {then}, and this one has {now}. "
        f"Resume with the original mesh. {_mesh_remedy(problem)}"
    )


def _differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return a == b
        return math.isclose(a, b, rel_tol=1e-9) or (math.isnan(a) and math.isnan(b))

    pairs = {key: (then.get(key, "absent"), now.get(key, "absent")) for key in then | now}
    return [f"{key} was {a} and is now {b}" for key, (a, b) in pairs.items() if not same(a, b)]
