"""Checkpoints: a run resumes to the uninterrupted result, and only the same run does."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import (
    CHUNK,
    OWN,
    REPLICATES,
    assert_same,
    bootstrap,
    midway,
    python,
    study,
    uniform_within,
)
from synthetic import areas

import jaxsae
from jaxsae._atomic import replacing
from jaxsae._batch import Tally, open_checkpoint

FORMAT_1 = Path(__file__).parent / "data" / "checkpoint-format-1"
DESCRIPTION, PART = "jaxsae-checkpoint.json", "jaxsae-part-0.npz"
HALF = REPLICATES // 2


def interrupt(analysis, folder, after=HALF, **options):
    with midway(lambda: signal.raise_signal(signal.SIGINT), after):
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with pytest.raises(KeyboardInterrupt):
                analysis(checkpoint=folder, **options)
        finally:
            signal.signal(signal.SIGINT, previous)


def resume(analysis, folder, **options):
    """The result, and how many replicates came from the checkpoint."""
    with midway() as counts:
        return analysis(checkpoint=folder, **options), counts[0]


def contents(folder):
    return {it.name: (it.read_bytes(), it.stat().st_mtime_ns) for it in folder.iterdir()}


def assert_refused(analysis, folder, match, **options):
    before = contents(folder)
    with pytest.raises(jaxsae.InputError, match=match):
        analysis(checkpoint=folder, **options)
    assert contents(folder) == before


@pytest.mark.parametrize("analysis", [study, bootstrap])
def test_resumes_after_ctrl_c(analysis, tmp_path):
    interrupt(analysis, tmp_path)
    found, saved = resume(analysis, tmp_path)
    assert saved == HALF
    assert_same(found, analysis(), rtol=0)
    again, saved = resume(analysis, tmp_path)
    assert saved == REPLICATES
    assert_same(again, found, rtol=0)


KILLED = """
import signal, sys, studies
with studies.midway(lambda: signal.raise_signal(signal.SIGKILL)):
    studies.study(checkpoint=sys.argv[1])
"""


def test_resumes_after_kill_9(tmp_path):
    expected = study()
    result = python(KILLED, tmp_path)
    assert result.returncode == -signal.SIGKILL, result.stderr
    found, saved = resume(study, tmp_path)
    assert CHUNK <= saved < HALF
    assert_same(found, expected, rtol=0)


def test_a_grid_resumes_in_its_second_scenario(tmp_path):
    grid = {"parameters": {"sigma2_v": [0.5, 1.0, 2.0]}}
    interrupt(study, tmp_path, REPLICATES + HALF, **grid)
    with midway() as counts:
        found = study(checkpoint=tmp_path, **grid)
    assert counts[:2] == [REPLICATES, HALF]
    assert_same(found, study(**grid), rtol=0)


def test_kept_rows_resume_and_hold_no_pickle(tmp_path):
    interrupt(study, tmp_path, **OWN)
    assert sorted(contents(tmp_path)) == [DESCRIPTION, PART]
    assert json.loads((tmp_path / DESCRIPTION).read_text())["format"] == 1
    with np.load(tmp_path / PART, allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} == {"f", "i"}
    found, expected = (
        it.kept[0]["reml"] for it in (study(checkpoint=tmp_path, **OWN), study(**OWN))
    )
    for name, rows in expected.items():
        assert_allclose(found[name], rows, rtol=0)


@pytest.mark.parametrize(
    ("analysis", "change", "named"),
    [
        (study, {"seed": 4}, "seed"),
        (study, {"reduce_variance": True}, "reduce_variance"),
        (study, {"table": areas(1)}, "model"),
        (study, {"parameters": {"sigma2_v": 1.001}}, "parameters"),
        (bootstrap, {"seed": 4}, "seed"),
        (bootstrap, {"table": areas(1)}, "model"),
    ],
)
def test_a_different_run_is_refused(analysis, change, named, tmp_path):
    interrupt(analysis, tmp_path)
    assert_refused(analysis, tmp_path, f"different study: it differs in {named}", **change)


@pytest.mark.parametrize(
    "change", [{"coefficients": [11.0, 2.0, -1.0]}, {"effects": uniform_within(1.7)}]
)
def test_other_coefficients_or_a_changed_function_are_refused(change, tmp_path):
    options = OWN | {"coefficients": [10.0, 2.0, -1.0]}
    interrupt(study, tmp_path, **options)
    assert_refused(study, tmp_path, "different study", **options | change)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    with np.load(path) as arrays:
        data[data.rindex(arrays["sums:0.loss"].tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage", "match"),
    [
        (DESCRIPTION, lambda path: path.write_text('{"format": 2}'), "format 2.*Upgrade"),
        (DESCRIPTION, lambda path: path.write_text('{"format"'), "damaged"),
        (DESCRIPTION, Path.unlink, "damaged"),
        (PART, lambda path: path.write_bytes(path.read_bytes()[:1000]), "damaged"),
        (PART, lambda path: path.write_bytes(b""), "damaged"),
        (PART, flip_a_byte, "damaged"),
        (PART, np.savez, "damaged"),
        (PART, lambda path: np.savez(path, **{"sums:0.loss": np.array([{}])}), "damaged"),
    ],
)
def test_a_newer_or_damaged_checkpoint_is_refused(name, damage, match, tmp_path):
    interrupt(study, tmp_path)
    damage(tmp_path / name)
    assert_refused(study, tmp_path, match)


def test_a_checkpoint_must_be_a_folder(tmp_path):
    (tmp_path / "file").touch()
    for checkpoint in (True, tmp_path / "file"):
        with pytest.raises(jaxsae.InputError, match="folder"):
            bootstrap(checkpoint=checkpoint)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def write():
        with replacing(tmp_path / "file") as draft:
            draft.write_text("new")
            raise KeyboardInterrupt

    (tmp_path / "file").write_text("old")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write()
    assert contents(tmp_path) == before


@pytest.mark.smoke
def test_a_stored_format_1_checkpoint_resumes(tmp_path):
    """A synthetic study cut short halfway. Every release must read it: never write it anew."""
    folder = shutil.copytree(FORMAT_1, tmp_path / "saved")
    table = pd.read_csv(folder / "synthetic.csv")
    found, saved = resume(study, folder, table=table)
    assert saved == HALF
    assert_same(found, study(table), rtol=1e-6)


def test_replicates_from_before_unidentified_parameters_were_settled_are_kept(tmp_path):
    def tally(count, loss, mse):
        sums = {"0.loss": np.array([loss]), "0.mse": np.array([mse])}
        return Tally(count, 0, sums, sums)

    def resumed(probe, *, revised=True):
        return open_checkpoint(tmp_path, {"replicates": 100}, revised=revised)(0).resume(probe, 100)

    saved = open_checkpoint(tmp_path, {"replicates": 100})(0)
    saved.resume(tally(8, 1.0, 1.0), 100)
    saved.save(tally(50, 6.0, 7.0))
    with pytest.raises(jaxsae.InputError, match="different study"):
        resumed(tally(8, 1.0, 2.0))
    with np.load(tmp_path / PART) as arrays:
        older = {name: arrays[name] for name in arrays if name != "tally:revision"}
    np.savez(tmp_path / PART, **older)
    with pytest.warns(jaxsae.JaxsaeWarning, match="50 replicates.*are kept"):
        assert resumed(tally(8, 1.0, 2.0)).sums["0.mse"] == 7
    for probe, revised in [(tally(8, 2.0, 2.0), True), (tally(8, 1.0, 2.0), False)]:
        with pytest.raises(jaxsae.InputError, match="different study"):
            resumed(probe, revised=revised)
