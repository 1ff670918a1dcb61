"""Fixtures and run-wide settings."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    """Give the run a compilation cache if it has none. Workers and subprocesses inherit it.

    JAX reads these variables on import, so this file must not import it at the top.
    """
    gc.set_threshold(100_000)  # tracing makes many objects, and the collector slows it down
    if hasattr(config, "workerinput"):
        return
    os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
    if config.getoption("markexpr") != "smoke":
        # Most of the suite's time goes on compiling programs that then run for milliseconds.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    if "JAXSAE_CACHE" not in os.environ:
        os.environ["JAXSAE_CACHE"] = cache = tempfile.mkdtemp(prefix="jaxsae-test-cache-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))


def _fail_if_skipped_in_ci(report):
    """With the reference data at hand, a skip in CI can only hide a test that should run."""
    must_run = os.environ.get("CI") == "true" and SHARED.is_dir()
    if must_run and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may skip with CI=true. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("needs the data and reference values in ../shared, beside the checkout")
    return SHARED


@pytest.fixture
def x64():
    """Float64 for one test. It stays off globally so that entry points must enable it."""
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows whenever JAX lowers a program or jaxsae takes one from its cache."""
    import jax.monitoring

    from jaxsae.core import _compile

    events, build = [], _compile.build
    monkeypatch.setattr(_compile, "build", lambda it, **how: events.append(it) or build(it, **how))

    def record(event, _duration, **_details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    jax.jit(lambda x: x + 1)(1)
    assert events, "JAX no longer reports compilations this way"
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
