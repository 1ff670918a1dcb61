"""The named models as the command line spells them."""

import inspect
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import jaxsae
from jaxsae._errors import InputError

if TYPE_CHECKING:
    from jaxsae._models.model import Model


class ModelName(StrEnum):
    FAY_HERRIOT = "fay-herriot"
    MULTIVARIATE = "multivariate-fay-herriot"
    MULTIVARIATE_SHORT = "multivariate"
    RAO_YU = "rao-yu"
    DYNAMIC = "dynamic"
    SUPERORDINATE = "superordinate"
    BINOMIAL = "binomial"
    POISSON = "poisson"
    NESTED_ERROR = "nested-error"


def class_of(name: ModelName) -> Any:
    full_name = ModelName.MULTIVARIATE if name == ModelName.MULTIVARIATE_SHORT else name
    return getattr(jaxsae, full_name.title().replace("-", ""))


def checked_options(name: ModelName, **options: Any) -> dict[str, Any]:
    """Options that are None were not given. One that the model lacks, or needs, is an error."""
    from jaxsae._models.model import TableOptions

    parameters = inspect.signature(class_of(name)).parameters
    known = {*parameters, *(TableOptions.__annotations__ if "options" in parameters else ())}
    given = {option: value for option, value in options.items() if value is not None}
    if foreign := [f"{option}=" for option in given if option not in known]:
        raise InputError(
            f"The {name} model does not take {' or '.join(foreign)}. Choose another with model=."
        )
    for option, parameter in parameters.items():
        needed = parameter.kind == parameter.KEYWORD_ONLY and parameter.default is parameter.empty
        if needed and option not in given:
            raise InputError(f"The {name} model needs {option}=.")
    return given


def build_model(name: ModelName, formula: str, table: Any, **options: Any) -> "Model":
    return class_of(name)(formula, table, **checked_options(name, **options))
