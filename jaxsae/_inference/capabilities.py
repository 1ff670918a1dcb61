"""What only some models can do. A member's value says why another model cannot."""

from enum import Enum


class Capability(Enum):
    LIKELIHOOD = (
        "a likelihood of the variance parameters, and with noisy covariates whose true values are "
        "unknown there is none"
    )
    ONE_VARIANCE = "a Fay-Herriot model, whose estimates are independent and share one variance"
    NOISY_COVARIATES = "covariates with known errors"
    KNOWN_RHO = "a Rao-Yu model of one outcome with rho= fixed, as moments estimate rho too poorly"
