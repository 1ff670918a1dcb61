"""The cache of compiled programs: on by default, private, healing, capped and never stale."""

import argparse
import os
import shutil
import stat
import subprocess
import sys
import weakref
from collections import ChainMap
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxsae
from jaxsae._cache import entries, folder, origin
from jaxsae._cli import app
from jaxsae.core._compile import compiled
from jaxsae.core._linalg import row_sums
from jaxsae.core._programs import building, loaded

ROWS = np.arange(6.0).reshape(2, 3)
SUM_IN_A_PROCESS = """
import jax, numpy as np
from jaxsae.core._compile import compiled
from jaxsae.core._linalg import row_sums
before = dict(jax.config.values)
print(compiled(static=0)(row_sums)(np.arange(6.0).reshape(2, 3)), jax.config.values == before)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSAE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(folder, "_chosen", [])
    return tmp_path / "cache"


@pytest.fixture
def work(monkeypatch):
    """What each call needed: "trace", "compile", or neither."""
    done = []
    for name, step in {"_lower": "trace", "_compile": "compile"}.items():
        real = getattr(building, name)
        monkeypatch.setattr(
            building, name, lambda *args, real=real, step=step: done.append(step) or real(*args)
        )
    return done


def work_of_a_new_process(work):
    """A new `Program` remembers nothing, so it has only the cache to go by."""
    work.clear()
    assert compiled(static=0)(row_sums)(ROWS).tolist() == [3, 12]
    return list(work)


def start(code, cwd=None, **variables):
    kept = {name: it for name, it in os.environ.items() if not name.startswith("JAX")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    variables = {name: str(it) for name, it in variables.items()}
    return subprocess.Popen([sys.executable, "-c", code], env=kept | variables, cwd=cwd, **pipes)


def output(process):
    return process.communicate(timeout=120)[0].strip()


def test_several_processes_fill_a_private_folder_and_change_no_setting(tmp_path):
    processes = [start(SUM_IN_A_PROCESS, XDG_CACHE_HOME=tmp_path) for _ in range(3)]
    assert [output(it) for it in processes] == ["[ 3. 12.] True"] * 3
    made = tmp_path / "jaxsae"
    assert stat.S_IMODE(made.stat().st_mode) == 0o700
    assert sorted(it.suffix for it in made.iterdir()) == [".call", ".program"]
    assert {stat.S_IMODE(it.stat().st_mode) for it in made.iterdir()} == {0o600}


def test_a_stored_program_is_neither_traced_nor_compiled(cache, work):
    assert work_of_a_new_process(work) == ["trace", "compile"]
    assert work_of_a_new_process(work) == []


@pytest.mark.parametrize(
    ("variable", "value"), [("JAXSAE_CACHE", "off"), ("JAX_ENABLE_COMPILATION_CACHE", "false")]
)
def test_one_variable_turns_it_off(cache, work, monkeypatch, tmp_path, variable, value):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv(variable, value)
    assert work_of_a_new_process(work) == work_of_a_new_process(work) == ["trace", "compile"]
    assert not any(tmp_path.iterdir())


DAMAGE = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "one bit": lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
}


@pytest.mark.parametrize("kind", ["call", "program"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_heals_in_silence(cache, work, capfd, kind, damage):
    work_of_a_new_process(work)
    (entry,) = cache.glob(f"*.{kind}")
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    assert work_of_a_new_process(work) == ["trace"] + ["compile"] * (kind == "program")
    assert work_of_a_new_process(work) == []
    assert capfd.readouterr() == ("", "")


def test_an_entry_that_others_can_write_to_is_not_loaded(cache, work):
    work_of_a_new_process(work)
    next(cache.glob("*.program")).chmod(0o666)
    assert "compile" in work_of_a_new_process(work)


def test_a_folder_that_others_can_write_to_is_not_used(cache, work):
    cache.mkdir()
    cache.chmod(0o777)
    with pytest.warns(jaxsae.JaxsaeWarning, match="Others can write"):
        work_of_a_new_process(work)
    assert not any(cache.iterdir())
    with pytest.raises(jaxsae.InputError, match="Others can write"):
        jaxsae.enable_compilation_cache(cache)


def test_a_home_without_room_for_the_folder_costs_only_time(cache, work, monkeypatch):
    cache.write_text("a file, so that even root can make nothing below it")
    monkeypatch.setenv("JAXSAE_CACHE", str(cache / "below"))
    assert work_of_a_new_process(work) == ["trace", "compile"]


def test_a_read_only_cache_is_still_read(cache, work, monkeypatch):
    work_of_a_new_process(work)

    def refuse(*_):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(entries.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(entries.os, "utime", refuse)
    assert work_of_a_new_process(work) == []
    assert compiled(static=0)(row_sums)(np.ones((1, 7))).tolist() == [7]


def test_each_processor_has_its_own_programs(cache, work, monkeypatch):
    work_of_a_new_process(work)
    with monkeypatch.context() as other:
        other.setattr(origin, "machine", lambda: "flags: sse2")
        assert work_of_a_new_process(work) == ["trace", "compile"]
    assert work_of_a_new_process(work) == []


@pytest.mark.parametrize("package", [jaxsae, jax, np])
def test_another_version_traces_again(cache, work, monkeypatch, package):
    work_of_a_new_process(work)
    monkeypatch.setattr(package, "__version__", package.__version__ + ".1")
    assert work_of_a_new_process(work) == ["trace"] + ["compile"] * (package is jax)


def test_a_changed_source_file_gets_no_stale_program(tmp_path):
    copy = shutil.copytree(Path(jaxsae.__file__).parent, tmp_path / "jaxsae")
    options = {"cwd": tmp_path, "JAXSAE_CACHE": tmp_path / "cache", "PYTHONPATH": tmp_path}
    assert output(start(SUM_IN_A_PROCESS, **options)) == "[ 3. 12.] True"
    source = copy / "core/_linalg.py"
    source.write_text(source.read_text().replace("values @ jnp.ones(", "-values @ jnp.ones("))
    assert output(start(SUM_IN_A_PROCESS, **options)) == "[ -3. -12.] True"


def test_a_changed_user_function_gets_no_stale_program(cache, work):
    program = compiled(static=1)(lambda function, x: function(x))
    notebook = {"jnp": jnp, "scale": np.array([2.0])}
    exec("def own(x): return x * scale[0]", notebook)
    assert program(notebook["own"], 1.0) == 2
    notebook["scale"][0] = 3
    assert program(notebook["own"], 1.0) == 3
    exec("def own(x): return x + scale[0]", notebook)
    assert program(notebook["own"], 1.0) == 4
    work.clear()
    assert program(notebook["own"], 1.0) == 4
    assert work == []


class Settings:
    @property
    def scale(self):
        return SCALES["own"]

    def __call__(self, x):
        return x * self.scale


SCALES = {"own": 2.0}


def changing_functions():
    """Each doubles, and triples after its change."""
    flags, chained = argparse.Namespace(scale=2.0), ChainMap({}, {"scale": 2.0})
    series, large = pd.Series({"a": 2.0, "b": 3.0}), dict.fromkeys(range(20_000), 2.0)
    mixed = pd.DataFrame({"name": ["a"], "scale": [2.0]})

    def marked(x):
        return x * marked.scale

    marked.scale = 2.0
    yield (lambda x: x * flags.scale), partial(setattr, flags, "scale", 3.0)
    yield (lambda x: x * chained["scale"]), partial(chained.update, scale=3.0)
    yield (lambda x: x * series["a"]), partial(setattr, series, "index", ["b", "a"])
    yield (lambda x: x * large[19_999]), partial(large.update, {19_999: 3.0})
    yield (lambda x: x * mixed["scale"][0]), partial(mixed.__setitem__, "scale", 3.0)
    yield marked, partial(setattr, marked, "scale", 3.0)
    yield Settings(), partial(SCALES.update, own=3.0)


def test_whatever_a_function_reads_is_watched(cache, work):
    program = compiled(static=1)(lambda function, x: function(x))
    for function, change in changing_functions():
        assert program(function, 1.0) == 2
        change()
        assert program(function, 1.0) == 3
        work.clear()
        assert (program(function, 2.0), work) == (6, [])


def test_a_crowded_process_frees_the_machine_code_of_old_programs(cache, monkeypatch):
    monkeypatch.setattr(loaded, "_programs", {})
    program = compiled(static=0)(row_sums)
    program(ROWS)
    code = weakref.ref(next(iter(loaded._programs.values())).built.executable.result()._executable)
    monkeypatch.setattr(loaded, "_is_crowded", lambda: True)
    program(np.ones((1, 7)))
    assert code() is None
    assert program(ROWS).tolist() == [3, 12]


def test_programs_that_differ_only_in_the_argument_they_read_are_kept_apart(cache):
    program = compiled(static=1)(lambda place, *values: 2 * values[place])
    assert [program(place, 1.0, 10.0) for place in (0, 1)] == [2, 20]


def test_programs_that_differ_only_in_a_large_constant_are_kept_apart(cache):
    program = compiled(static=1)(lambda function, x: function(x))
    for last in (1.0, 2.0):
        table = np.append(np.arange(100_000.0), last)
        assert program(lambda x, table=table: x * table, 3.0)[-1] == 3 * last


def test_the_least_recently_used_go_first_and_other_files_stay(cache, work, monkeypatch):
    work_of_a_new_process(work)
    (cache / "notes.txt").write_text("mine")
    for age in range(1, 4):
        entries.write(cache, name := f"{age:064}.program", os.urandom(100_000))
        os.utime(cache / name, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(entries, "MAX_BYTES", 190_000)
    compiled(static=0)(row_sums)(np.ones((1, 7)))
    assert [it.name[63] for it in cache.glob("000000*")] == ["1"]
    assert work_of_a_new_process(work) == []
    assert (cache / "notes.txt").exists()


def test_asking_for_the_cache_keeps_the_users_own_programs_too(tmp_path):
    code = "import jax, jaxsae; jaxsae.enable_compilation_cache(); jax.jit(lambda x: x * 2)(1)"
    assert output(start(code, XDG_CACHE_HOME=tmp_path)) == ""
    assert any((tmp_path / "jaxsae").iterdir())


def command(*words):
    return CliRunner().invoke(app, ["cache", *words])


def test_the_command_shows_and_clears(cache, work):
    work_of_a_new_process(work)
    (cache / "notes.txt").write_text("mine")
    assert f"Folder    {cache}\nState     on\nPrograms  1\n" in command().stdout
    assert "Programs  0\n" in command("clear").stdout
    assert [it.name for it in cache.iterdir()] == ["notes.txt"]


def test_the_command_does_not_fill_a_cache_that_is_off(cache, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    assert "off, by the variable JAX_ENABLE" in command().stdout
    assert (command("fill").exit_code, command("--areas", "40").exit_code) == (2, 2)


@pytest.mark.slow
def test_after_filling_an_analysis_of_other_data_traces_nothing(tmp_path):
    options = {"JAXSAE_CACHE": tmp_path}
    fill = "from jaxsae._cli import app; app(['cache', 'fill', '--areas', '50'])"
    assert "State     on" in output(start(fill, **options))
    analysis = """
import jaxsae
from jaxsae.core._programs import building
building._lower = None
milk = jaxsae.datasets.milk()
model = jaxsae.FayHerriot("direct_est ~ C(major_area)", milk, area="small_area", se="std_error")
fit = model.fit()
model.fit("ml"), model.fit("hb"), jaxsae.bootstrap(fit), jaxsae.diagnose(fit)
jaxsae.aggregate(fit, weights="samp_size", by="major_area", mean=True)
print(f"{fit.variance_parameters['estimate'].iloc[0]:.5f}")
"""
    assert output(start(analysis, **options)) == "0.01855"
