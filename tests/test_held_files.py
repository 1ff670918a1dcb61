"""A file that another program holds, as on Windows, costs no finished work."""

import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from synthetic import FORMULA, areas
from typer.testing import CliRunner

from jaxsae import InputError, JaxsaeWarning, _atomic, write_table
from jaxsae._batch.checkpoint import open_checkpoint
from jaxsae._batch.tally import Tally
from jaxsae._cli import app

TABLE = pd.DataFrame({"id": ["a"], "y": [1.5]})


@pytest.fixture
def hold(monkeypatch):
    """Refuse a method of Path so many times, where the named file is involved."""
    monkeypatch.setattr(_atomic, "_PAUSES", (0, 0, 0))

    def hold(name, times, method="replace"):
        original, refusals = getattr(Path, method), iter(range(times))

        def refuse(*arguments, **options):
            if any(str(it).endswith(name) for it in arguments) and next(refusals, -1) >= 0:
                raise PermissionError(errno.EACCES, "Access is denied")
            return original(*arguments, **options)

        monkeypatch.setattr(Path, method, refuse)

    return hold


def test_a_moment_is_waited_for(tmp_path, hold):
    hold("out.csv", 3)
    write_table(TABLE, path := tmp_path / "out.csv")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "id,y\na,1.5\n"


def test_the_finished_file_overwrites_no_other(tmp_path, hold):
    hold("out.csv", 99)
    for name in ("out.csv", "out-new.csv"):
        (tmp_path / name).write_text("earlier")
    with pytest.raises(InputError, match=r"kept as .*out-new1\.csv"):
        write_table(TABLE, tmp_path / "out.csv")
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {
        "out.csv": "earlier",
        "out-new.csv": "earlier",
        "out-new1.csv": "id,y\na,1.5\n",
    }


def test_a_command_still_writes_its_other_results(tmp_path, hold):
    hold("out.xlsx", 99)
    areas().to_csv(tmp_path / "in.csv", index=False)
    arguments = ["fit", tmp_path / "in.csv", "--formula", FORMULA, "--area", "area", "--se", "se"]
    arguments += ["--out", tmp_path / "out.xlsx", "--report", tmp_path / "out.html"]
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 2
    assert "out-new.xlsx" in result.stderr
    assert "rows to" not in result.stderr
    assert len(pd.read_excel(tmp_path / "out-new.xlsx")) == len(areas())
    assert (tmp_path / "out.html").exists()


def test_a_held_checkpoint_does_not_end_the_run(tmp_path, hold):
    def tally(count):
        return Tally(count, 0, {"x": np.ones(2)}, {"x": np.ones(2)}, {}, ())

    part = open_checkpoint(tmp_path, {"replicates": 100})(0)
    part.resume(tally(8), 100)
    hold("part-0.npz", 4)
    with pytest.warns(JaxsaeWarning, match=r"kept as .*part-0-new\.npz"):
        part.save(tally(10))
    part.save(tally(20))
    assert [path.name for path in tmp_path.glob("*.npz")] == ["jaxsae-part-0.npz"]
    hold("part-0.npz", 2, "open")
    assert open_checkpoint(tmp_path, {"replicates": 100})(0).resume(tally(8), 100).count == 20
