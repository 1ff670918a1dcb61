"""Every public name is a promise. Change these lists only to make or break one on purpose."""

import inspect

import pytest
from synthetic import areas, fay_herriot
from typer.main import get_command

import jaxsae
from jaxsae._cli import app
from jaxsae._cli.models import ModelName
from jaxsae._models.model import FitKeywords

EXPORTS = {
    "jaxsae": """
        AreaModel Dynamic Effects FayHerriot Fit InputError Interval JaxsaeWarning
        MultivariateFayHerriot RaoYu Superordinate Variance YbarraLohr aggregate benchmark bootstrap
        core datasets diagnose direct discontinuity enable_compilation_cache plan_parallel_run plots
        pool_variances read_table report select simulate uncertainty write_table load
        read_neighbours Spatial Binomial Poisson GeneralisedModel smooth_variances
        Population Method ModelAt NestedError
        BayesFit Benchmarked Bootstrap Criterion Diagnostics DirectEstimates Discontinuity
        FittedSample LikelihoodFit Model NutsFit ParallelRunPlan Selection Study Summary
        Uncertainty""",
    "core": """
        AreaData Effects Interval MSE Solution Status Variance fay_herriot fit loglik mse
        predict""",
    "datasets": "milk parallel_run",
    "plots": """
        against_direct bias coverage discontinuities estimates precision predictive_boxes
        predictive_check qq selection_path series trace variance map smoothing""",
}

ON_A_FILE = """
    --formula --area --se --variance --moe --moe-level --missing-covariates --zero-variance
    --limits --limits-level --method --prior-scale --seed --out --report
    --label --cv-threshold --checks --no-checks
    --sheet --encoding --delimiter --decimal --date-order --header-row --missing --covariates"""
OF_A_MODEL = """
    --model --time --outcome --sampling-correlation --transform --effective-sample-size
    --rate-base --time-step --neighbours --neighbours-key --spatial --region --variances
    --sample-size --variance-function --variance-covariates --variance-df --distribution --df
    --trials --exposure --population-size"""
FLAGS = {
    "fit": f"""{ON_A_FILE} {OF_A_MODEL}
        --covariance --rho --rho-bounds --outcome-correlation --contrast --information --chains
        --draws --warmup --target-accept --level --bootstrap --map --map-key
        --means --census --key --household-size --weights --shift --power --indicators
        --poverty-line --relative-line --census-draws --residual-bootstrap --by --totals-out
        --sums --benchmark --benchmark-by --benchmark-file --benchmark-method --benchmark-mse
        --save""",
    "select": f"""{ON_A_FILE} {OF_A_MODEL}
        --candidates --criterion --edition --strategy --reference --components --max-terms""",
    "discontinuity": f"""{ON_A_FILE}
        --regular --regular-se --route --uncertainty --covariate-se --covariate-covariance
        --replicate-estimates --replicate-scale --covariance --coefficients --compare --weights
        --adjust --adjust-value --adjust-se --adjust-method --draws --level""",
    "simulate": "--out --checkpoint --report",
    "cache": "--areas --periods",
}
MODELS = """
    fay-herriot multivariate multivariate-fay-herriot rao-yu dynamic superordinate binomial
    poisson nested-error"""

OF_A_FIT = """
    model method level estimates coefficients variance_parameters loglik converged notes contrast
    caic crv summary save outliers indicators"""


def assert_listed(names, listed):
    assert sorted(names) == sorted(listed.split())


def public(value, base=object):
    return [name for name in dir(value) if not name.startswith("_") and not hasattr(base, name)]


def flags(command):
    spellings = [name for it in command.params for name in (*it.opts, *it.secondary_opts)]
    return [name for name in spellings if name.startswith("-")]


@pytest.mark.parametrize("module", EXPORTS)
def test_exported_names(module):
    assert_listed(getattr(jaxsae, module, jaxsae).__all__, EXPORTS[module])


def test_editors_see_the_keywords_of_fit():
    assert (
        list(FitKeywords.__annotations__)
        == list(inspect.signature(jaxsae.Model.fit).parameters)[2:]
    )


def test_commands_and_flags():
    program = get_command(app)
    assert flags(program) == ["--version"]
    assert program.commands.keys() == FLAGS.keys()
    for name, command in program.commands.items():
        assert_listed(flags(command), FLAGS[name])
    assert_listed(ModelName, MODELS)


def test_attributes_of_a_model_and_its_fits():
    model = fay_herriot(areas())
    assert_listed(public(model), "fit formula")
    assert_listed(public(model.fit()), f"{OF_A_FIT} aic bic")
    posterior = model.fit("hb")
    assert_listed(public(posterior), f"{OF_A_FIT} draws to_arviz waic dic loo predictive_checks")
    assert_listed(public(posterior.summary(), str), "")
