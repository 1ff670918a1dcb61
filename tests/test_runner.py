"""The replicate runner: chunks, retries, devices and clusters."""

import functools
import json
import os
import signal
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from studies import OWN, assert_same, bootstrap, midway, python, study

import jaxsae
from jaxsae._batch import Execution, Job, Replicate, run
from jaxsae._batch.devices import chunk_size_for


def test_a_study_is_the_same_for_another_chunk_size():
    assert_same(study(chunk_size=7), study())


def first_try(shared, index, key):
    """Multiples of 2 report failure, and multiples of 3 give NaN."""
    value = {"value": jnp.where(index % 3 == 0, jnp.nan, index)}
    return Replicate(index % 2 != 0, value, value, {"first": 1, "second": 0})


def second_try(shared, index, key):
    value = {"value": -index}
    return Replicate(index % 5 != 0, value, value, {"first": 0, "second": 1})


@pytest.mark.parametrize("chunk_size", [1, 7, None])
def test_only_failed_replicates_are_retried_and_each_counts_once(chunk_size):
    tally = run(Job(first_try, (), 1, 0, second_try), 50, "Test", Execution(chunk_size))
    index = np.arange(50)
    retried = (index % 2 == 0) | (index % 3 == 0)
    expected = np.where(retried, np.where(index % 5 == 0, np.nan, -index), index)
    assert (tally.count, tally.failures) == (50, np.isnan(expected).sum())
    assert tally.events == {"first": (~retried).sum(), "second": retried.sum()}
    assert_array_equal(tally.kept["value"], expected)
    assert tally.mean("value") == pytest.approx(np.nanmean(expected))
    assert tally.deviation("value") == pytest.approx(np.nanstd(expected, ddof=1))


ON_DEVICES = """
import json, jax, studies
from jaxsae._batch import job

used, run_chunk = set(), job._CHUNKS[0]

def spy(kernel, size, shared, span):
    used.update(it.id for leaf in jax.tree.leaves(shared) for it in leaf.devices())
    return run_chunk(kernel, size, shared, span)

job._CHUNKS = dict.fromkeys(job._CHUNKS, spy)
mse = list(studies.bootstrap().estimates["mse"])
every = sorted(used)
used.clear()
with jax.default_device(jax.devices()[2]):
    studies.bootstrap()
print(json.dumps([every, sorted(used), mse]))
"""


@pytest.mark.slow
def test_every_device_is_used_and_the_result_is_the_same():
    result = python(ON_DEVICES, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    assert result.returncode == 0, result.stderr
    used, chosen, mse = json.loads(result.stdout)
    assert (used, chosen) == ([0, 1, 2], [2])
    assert_allclose(mse, bootstrap().estimates["mse"], rtol=1e-10)


def accelerator(stats):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: stats)


def test_chunks_are_sized_for_the_device():
    small, large = (accelerator({"bytes_limit": size * 2**30}) for size in (4, 16))
    cpu = jax.devices("cpu")[0]
    size = functools.partial(chunk_size_for, replicates=10**6, devices=1)
    assert size(large, 4096) == 4 * size(small, 4096) == 4096
    assert size(accelerator(None), 4096) == size(small, 4096)
    assert size(cpu, 4096) == 16
    assert (size(cpu, 1), size(large, 1)) == (256, 16_384)
    assert size(cpu, 10**9) == size(large, 10**9) == 1


@pytest.mark.parametrize("devices", [1, 2, 8])
@pytest.mark.parametrize("replicates", [1, 21, 1000, 5001])
def test_accelerators_share_a_short_run_and_waste_few_lanes(replicates, devices):
    size = chunk_size_for(accelerator({"bytes_limit": 30 * 2**30}), 64, replicates, devices)
    chunks = -(-replicates // size)
    assert chunks >= min(3 * devices, replicates)
    assert chunks * size <= 1.25 * replicates


@pytest.fixture(scope="module")
def client():
    import dask
    from distributed import Client, LocalCluster

    # Without a dashboard the scheduler still serves its health routes: keep those on loopback.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=quiet,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_cluster_runs_a_users_closure(client):
    found, expected = study(client=client, **OWN), study(**OWN)
    assert_same(found, expected)
    assert_allclose(found.kept[0]["reml"]["estimate"], expected.kept[0]["reml"]["estimate"])
    assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 2


def test_a_worker_leaves_a_gpus_memory_to_the_others(client):
    bootstrap(client=client)
    assert set(client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values()) == {"false"}


def test_a_closures_arrays_stay_float64_on_a_cluster(client):
    with jax.enable_x64(True):
        third = jnp.array(1 / 3)
    job = Job(lambda *_: Replicate(jnp.array(True), {"value": third}), (), 1, 0)
    assert run(job, 1, "Test", Execution(client=client)).mean("value") == 1 / 3


@pytest.mark.parametrize("analysis", [study, bootstrap])
def test_a_run_outlives_the_worker_that_holds_its_job(client, analysis):
    client.wait_for_workers(2, timeout=120)
    processes, killed = client.run(os.getpid), []

    def kill():
        holders = [its[0] for key, its in client.who_has().items() if "bytes" in key and its]
        killed.append(holders[0])
        os.kill(processes[holders[0]], signal.SIGKILL)

    with midway(kill):
        found = analysis(client=client)
    assert killed[0] not in client.nthreads()
    assert_same(found, analysis())


def test_a_client_of_the_wrong_kind_is_named():
    with pytest.raises(jaxsae.InputError, match=r"client must be a dask\.distributed\.Client"):
        bootstrap(client="cluster")


@pytest.mark.slow
def test_dask_gives_the_same_bootstrap_of_indicators(client):
    from test_indicators import LINE, fitted

    options = {"poverty_line": LINE, "replicates": 32}
    found = fitted().indicators("poverty_rate", client=client, chunk_size=8, **options)
    pd.testing.assert_frame_equal(found, fitted().indicators("poverty_rate", **options))
