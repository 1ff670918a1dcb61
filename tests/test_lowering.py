"""Every replicate kernel lowers for CUDA, with no callback and no LAPACK or cuSOLVER call."""

import re
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import panels
import pytest
import studies
from synthetic import areas, fay_herriot
from test_conformance import MODELS, case_of

import jaxsae
from jaxsae._batch import runner
from jaxsae._batch.job import run_chunk

pytestmark = pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")


def indicators(**options):
    from test_indicators import fitted

    fitted("box_cox").indicators(["poverty_rate", "gini"], relative_line=0.6, **options)


def design_based():
    from test_population import BY_AREA, SMOOTHED
    from test_population import fay_herriot as on_drawn

    jaxsae.simulate(BY_AREA, fitted=on_drawn(BY_AREA.draw(), **SMOOTHED))


def resampled_surveys():
    rng, table = np.random.default_rng(0), areas()[["area", "x1"]]
    units = table.loc[table.index.repeat(6)].assign(N=500)
    samples = [
        jaxsae.direct(
            units.assign(y=rng.normal(units["x1"] ** 2)), {name: "y"}, area="area", stratum_size="N"
        )
        for name in ("old", "new")
    ]
    options = {"regular": "old", "uncertainty": "bootstrap", "samples": samples}
    jaxsae.discontinuity("new ~ old", table, area="area", **options)


def plain(method="reml"):
    return fay_herriot(areas()).fit(method)


EVERY_MSE = ["design", "boundary", "singh", "jackknife", "double_bootstrap", "mcjack", "sumca"]
# The class of the kernel that each must reach.
QUICK = {
    "bootstrap": ("BootstrapDraw", studies.bootstrap),
    "study": ("Trial", lambda: studies.study(methods=["reml", "hb"], intervals="credible")),
    "nuts": ("Trial", lambda: studies.study(methods="nuts")),
    "blocks": ("BootstrapDraw", lambda: jaxsae.bootstrap(panels.rao_yu_fit())),
}
SLOW = {
    "estimators": ("Trial", lambda: studies.study(mse=EVERY_MSE, reduce_variance=True)),
    "obp": ("Trial", lambda: studies.study(methods="obp")),
    "nuts of blocks": ("Trial", lambda: jaxsae.simulate(panels.rao_yu_fit(), methods="nuts")),
    "population": ("Trial", design_based),
    "tests of fit": ("_Features", lambda: jaxsae.diagnose(plain())),
    "jackknife": ("AreaDeleted", lambda: jaxsae.uncertainty(plain(), mse="jackknife")),
    "selection": (
        "_Score",
        lambda: jaxsae.select("y ~ 1", areas(), area="area", se="se", candidates=["x1"]),
    ),
    "census": ("ConditionalDraw", lambda: indicators(replicates=0)),
    "indicators": ("IndicatorDraw", lambda: indicators(bootstrap="residual")),
    "surveys": ("_Reestimate", resampled_surveys),
} | {
    name: ("BootstrapDraw", lambda name=name: jaxsae.bootstrap(case_of(name).fit))
    for name in MODELS
}


def lowered(kernel, shared):
    leaves, tree = jax.tree.flatten((shared, np.array([0, 0, 4])))
    with jax.enable_x64(True):
        flat = jax.jit(lambda *leaves: run_chunk(kernel, 4, *jax.tree.unflatten(tree, leaves)))
        return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(it, marks=pytest.mark.slow) for it in SLOW)]
)
def test_a_kernel_lowers_for_cuda(case):
    (wanted, analysis), workers, jobs = (QUICK | SLOW)[case], runner.LocalWorkers, []

    def spy(job, *rest):
        jobs.append(job)
        if type(job.kernel).__name__ == wanted:
            raise InterruptedError
        return workers(job, *rest)

    with mock.patch.object(runner, "LocalWorkers", spy), pytest.raises(InterruptedError):
        analysis()
    kernels = [(it.kernel, it.shared) for it in jobs[-2:]]
    kernels += [(jobs[-1].retry, jobs[-1].shared)] * (case == "bootstrap")
    for text in (lowered(*it) for it in kernels):
        calls = set(re.findall(r"custom_call @([\w.]+)", text))
        assert not [it for it in calls if re.search("callback|lapack|solver|blas", it)]
        assert not re.search(r"stablehlo\.(cholesky|triangular_solve|send|recv|outfeed)", text)


def test_no_part_of_the_library_calls_jaxs_lapack():
    """Which covers the kernels and options that no case above reaches."""
    banned = r"jnp\.linalg\.|lax\.linalg|jax\.scipy\.linalg import (?!block_diag$)|_callback\("
    files = Path(jaxsae.__file__).parent.rglob("*.py")
    assert not [it.name for it in files if re.search(banned, it.read_text("utf-8"), re.MULTILINE)]
