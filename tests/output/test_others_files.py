"""A user's files in an output folder stay, and a colleague's files run no code."""

import json
import os
import pickle
import shutil
import zlib

import firedrake as fd
import h5py
import numpy as np
import pytest
import released_runs
import stored_runs
from matplotlib.figure import Figure
from slit_plate import DT, run, tearing
from test_checkpoints import files
from test_resuming import unpacked

import firefrac as ff


def put(folder, name):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    if name.endswith(".png"):
        Figure().savefig(path)
    else:
        path.write_text("mine")
    return {path: path.read_bytes()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run(tearing(), folder := tmp_path_factory.mktemp("finished"), 2 * DT, frames=2)
    return folder


NEEDED = ["warnings.json", "fields/fields_3.vtu", "fields/fields_7_1.vtu", "fields/fields_9.pvtu"]
NEEDED += ["checkpoints/step-000000004/fields.h5", "checkpoints/mesh-000000005/a.txt"]


@pytest.mark.slow_except("resume")
@pytest.mark.parametrize("mode", ["overwrite", "resume"])
def test_a_file_whose_place_a_run_needs_is_refused(tmp_path, finished, mode):
    alone = ["history.csv", "fields.pvd", "fields", "checkpoints/mesh-000000000/mesh.h5"]
    cases = [(name, False) for name in NEEDED + alone] + [(name, True) for name in NEEDED]
    for k, (name, beside_a_run) in enumerate(cases):
        folder = shutil.copytree(finished, tmp_path / str(k)) if beside_a_run else tmp_path / str(k)
        before = put(folder, name) | files(folder)
        with pytest.raises(ff.InputError, match=f"{name} was not written by a run"):
            run(tearing(), folder, 3 * DT, **{mode: True})
        assert files(folder) == before


@pytest.mark.slow_except("resume")
@pytest.mark.parametrize("mode", ["overwrite", "resume"])
def test_any_other_file_stays(tmp_path, finished, mode):
    folder, mine = shutil.copytree(finished, tmp_path / "run"), {}
    names = ["crack.png", "mesh.png", "fields/notes.txt", "checkpoints/partial/manifest.json"]
    behind = ["checkpoints/step-000000000/notes.txt", "checkpoints/mesh-000000001/notes.txt"]
    for name in names + behind * (mode == "resume"):
        mine |= put(folder, name)
    with pytest.warns(UserWarning, match="crack.png was not drawn by a run") as caught:
        run(tearing(), folder, 5 * DT, checkpoint_every=0, frames=1, **{mode: True})
    assert mine.items() <= files(folder).items() and len(caught) == 1
    assert (folder / "ledger.png").read_bytes() != (finished / "ledger.png").read_bytes()
    assert len(list(folder.glob("checkpoints/step-*/manifest.json"))) == 2
    assert ff.load_results(folder).functions()["damage"].dat.data_ro.any()


def test_what_a_crash_has_left_of_a_run_s_files_does_not_stop_it(tmp_path, finished):
    folder = shutil.copytree(finished, tmp_path / "run")
    begun = (folder / "fields/fields_2.vtu").read_bytes()[:200]
    for name, content in [("fields/fields_3.vtu", begun), ("fields/fields_4.vtu", bytes(999))]:
        (folder / name).write_bytes(content)
    for name in ("warnings.json", "history.csv"):
        (folder / name).write_bytes(b"")
    history = run(tearing(), folder, 3 * DT, resume=True, frames=3)
    assert history.rows == 4 and ff.load_results(folder).history == history
    assert len(list((folder / "fields").iterdir())) == 4


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_an_earlier_release_wrote_is_replaced(tmp_path):
    folder = unpacked("runs-format-2", tmp_path) / "explicit"
    drawn, mine = put(folder, "crack.png"), put(folder, "mesh.png")
    run(tearing(), folder, DT, overwrite=True)
    assert mine.items() <= files(folder).items() and not drawn.items() <= files(folder).items()
    assert [name[:4] for name in sorted(os.listdir(folder / "checkpoints"))] == [
        "mesh",
        "step",
        "step",
    ]


def test_a_calibration_replaces_only_what_one_wrote(tmp_path):
    for k, name in enumerate(["progress.npz", "fit.json", "fit.png", "E.pvd", "E/E_0.vtu"]):
        mine = put(folder := tmp_path / str(k), name)
        with pytest.raises(ff.InputError, match=f"{name} was not written by a calibration"):
            stored_runs.calibration(folder, overwrite=True)
        assert files(folder) == mine

    folder = unpacked("runs-format-2", tmp_path) / "calibration"
    mine = put(folder, "progress-000000002/notes.txt") | put(folder, "E/notes.txt")
    released_runs.calibration(folder, overwrite=True, max_runs=1)
    assert {path.name for path in files(folder).keys() - mine} == {
        "progress.npz",
        "fit.json",
        "fit.png",
    }
    assert mine.items() <= files(folder).items()


class Making:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.slow_except(
    "text-runs-format-2",
    "pickled names-runs-format-2",
    "pickled element-runs-format-1-late",
)
@pytest.mark.parametrize("sample", ["runs-format-1-late", "runs-format-2"])
@pytest.mark.parametrize("way", ["text", "pickled names", "pickled element"])
def test_a_stored_mesh_runs_no_code(tmp_path, sample, way):
    folder, sign = unpacked(sample, tmp_path) / "explicit", tmp_path / "code has run"
    (path,), (manifest,) = (list(folder.rglob(name)) for name in ("*.h5", "manifest.json"))
    before, pickled = zlib.crc32(path.read_bytes()), np.void(pickle.dumps(Making(sign)))

    def alter(_, group):
        for key in list(group.attrs):
            if key.endswith("_repr") and way == "text":
                group.attrs[key] = f"__import__('os').mkdir({str(sign)!r}) or {group.attrs[key]}"
            elif key.endswith("_repr") and way == "pickled element":
                group.attrs[key.removesuffix("_repr")] = pickled
                del group.attrs[key]
            elif key.endswith("_map") and way == "pickled names":
                group.attrs[key] = pickled

    with h5py.File(path, "r+") as file:
        file.visititems(alter)
    manifest.write_text(
        manifest.read_text().replace(str(before), str(zlib.crc32(path.read_bytes())))
    )
    readers = [ff.load_results(folder).functions, lambda: ff.read_mesh(path)]
    if json.loads(manifest.read_text())["format_version"] == 1:
        scheme = released_runs.explicit()
        readers.append(lambda: stored_runs.advance(scheme, 2.0, output=folder, resume=True))
    for reader in readers:
        with pytest.raises(ff.InputError, match="Firedrake would run that as Python"):
            reader()
    assert not sign.exists()
    with pytest.raises(Exception), fd.CheckpointFile(str(path), "r") as file:  # noqa: B017
        file.load_mesh().missing_attribute()
    assert sign.exists(), "Firedrake alone does run it"


def test_stored_arrays_run_no_code(tmp_path):
    sign, folder = tmp_path / "code has run", unpacked("runs-format-2", tmp_path)
    objects = np.array([Making(sign)], dtype=object)
    np.savez(folder / "calibration" / "progress.npz", names=objects, digest=[0], history=[0])
    with pytest.raises(ff.InputError, match="cannot be read"):
        stored_runs.calibration(folder / "calibration", resume=True)

    (path,) = folder.glob("explicit/checkpoints/*/history.npy")
    before, manifest = zlib.crc32(path.read_bytes()), path.with_name("manifest.json")
    np.save(path, objects)
    manifest.write_text(
        manifest.read_text().replace(str(before), str(zlib.crc32(path.read_bytes())))
    )
    with pytest.raises(ValueError, match="pickle"):
        stored_runs.advance(released_runs.explicit(), 2.0, output=folder / "explicit", resume=True)
    assert not sign.exists()
