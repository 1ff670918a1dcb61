"""What only some models can do. A member's value says why another model cannot."""

from enum import Enum


class Capability(Enum):
    LIKELIHOOD = (
        "a likelihood of the variance parameters, and with noisy covariates whose true values are "
        "unknown there is none"
    )
    ONE_VARIANCE = (
        "a Fay-Herriot model, whose estimates are independent and share one variance parameter"
    )
    ONE_ESTIMATE = "one estimate an area, as an area's other estimates would give it away"
    INDEPENDENT_AREAS = "independent areas, without neighbours= or region="
    NORMAL = "normal effects and normal sampling errors with known variances"
    ADDITIVE = (
        "direct estimates that are the true values plus an error, and behind a link they are not"
    )
    AREA_LEVEL = (
        "a direct estimate with its variance for each row, and this model has units instead"
    )
    UNITS = "a NestedError, which models the units"
    ONE_RATIO = "a NestedError without region="
    POSTERIOR = "a predictor that is a posterior mean, which the one with weights= is not"
    NOISY_COVARIATES = "covariates with known errors"
    KNOWN_RHO = (
        "a Rao-Yu model of independent areas and one outcome with rho= fixed, as moments estimate "
        "rho too poorly"
    )
