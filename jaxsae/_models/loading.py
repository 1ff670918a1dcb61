"""Reading a saved fit back into its model."""

import os
from collections.abc import Mapping
from typing import Any

from jaxsae._archive import read_record
from jaxsae._atomic import user_path
from jaxsae._errors import InputError
from jaxsae._inference.own_methods import Method
from jaxsae._models.area_model import AreaModel
from jaxsae._models.counts import Binomial, GeneralisedModel, Likelihood, Poisson
from jaxsae._models.fay_herriot import FayHerriot, Pooled
from jaxsae._models.model import Model, kind_of, spec_of
from jaxsae._models.multivariate import MultivariateFayHerriot
from jaxsae._models.nested_error import NestedError
from jaxsae._models.temporal import Dynamic, RaoYu, Superordinate
from jaxsae._models.ybarra_lohr import YbarraLohr
from jaxsae._results.bayes_fits import face_of
from jaxsae._results.fits import Fit
from jaxsae._results.fitted import FitOptions, State
from jaxsae._results.methods import as_fitted_by, choose_method
from jaxsae._results.related_areas import RelatedAreas
from jaxsae._results.saving import FORMAT_VERSION, distribution_from
from jaxsae._tables.storage import table_from_record
from jaxsae._waiting import announced
from jaxsae.core import Effects
from jaxsae.core._effects.related_effects import Spatial

_MODELS = (
    AreaModel,
    Binomial,
    Dynamic,
    FayHerriot,
    GeneralisedModel,
    MultivariateFayHerriot,
    NestedError,
    Poisson,
    Pooled,
    RaoYu,
    Superordinate,
    YbarraLohr,
)


@announced("Loading the fit")
def load(
    path: str | os.PathLike[str],
    *,
    effects: Effects | Spatial | None = None,
    priors: Mapping[str, Any] | None = None,
    likelihood: Likelihood | None = None,
    method: Method | None = None,
) -> Fit:
    """Read a fit that `fit.save` wrote. No formula or other code is run, and nothing is refitted.

    Args:
        path: The file.
        effects: For an `AreaModel`, its covariance function and parameters again; or the
            `Spatial` of your own that the fit had.
        priors: Any prior that the file could not hold, such as a truncated one or your own class.
        likelihood: For a `GeneralisedModel`, its function again.
        method: For a fit by your own `Method`, that again.

    Returns:
        The fit, which works in every analysis.

    Raises:
        InputError: If the file is damaged or from a later version, or a function of yours is
            missing or differs.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> fit.save("fit.jaxsae")
        >>> jaxsae.load("fit.jaxsae").estimates.equals(fit.estimates)
        True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a saved fit, not be a {type(path).__name__}.")
    file = user_path(path)
    try:
        if (version := read_record(file, members=False)["format"]) != FORMAT_VERSION:
            raise InputError(
                f"{path} is a saved fit of format {version}, and this jaxsae reads format "
                f"{FORMAT_VERSION}. Upgrade jaxsae to load it."
            )
        return _rebuilt(read_record(file), effects, priors or {}, likelihood, method)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:  # zipfile, NumPy and Arrow raise many kinds, by which byte is wrong
        raise InputError(f"{path} is damaged, or is no saved fit ({error!r}).") from error


def _rebuilt(
    record: dict[str, Any], effects: Any, priors: Mapping[str, Any], likelihood: Any, own: Any
) -> Fit:
    known = {kind_of(it).kind: it for it in _MODELS}
    if record["model"] not in known:
        raise InputError(
            f"This jaxsae has no model {record['model']!r}. Upgrade it to load this fit."
        )
    model = object.__new__(model_class := known[record["model"]])
    related = record.get("related") and RelatedAreas.from_record(record["related"], effects)
    effects = None if related and related.spatial is effects else effects
    structure = kind_of(model_class).loaded_structure(record["structure"], effects)
    if likelihood is not None:
        if model_class is not GeneralisedModel:
            raise InputError("likelihood= is only for a saved GeneralisedModel.")
        structure["likelihood"] = likelihood
    Model.__init__(model, table_from_record(record["table"]), related=related, **structure)
    spec = spec_of(model)
    spec.name = record["name"]
    saved = record["options"]
    wanted = saved["method"] if saved.get("own") else None
    if (own.name if isinstance(own, Method) else own and "") != wanted:
        raise InputError(
            f"A saved fit holds no code. Give the Method {wanted!r} again as method=."
            if wanted
            else "method= is only for a fit by a Method of your own."
        )
    options = FitOptions(**saved | {"priors": _priors(saved["priors"], priors), "own": own})
    state = State(**record["state"] | {"notes": tuple(record["state"]["notes"])})
    method = choose_method(spec, own or options.method)
    procedure = method.procedure(spec, options)
    return face_of(model, method.fitted(as_fitted_by(spec, procedure), options, procedure, state))


def _priors(saved: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any] | None:
    wanted = [name for name, it in saved.items() if it is None]
    if sorted(given) != sorted(wanted):
        raise InputError(
            f"priors= must give the priors that the file could not hold: {wanted or 'none'}."
        )
    return {
        name: distribution_from(it) if it else given[name] for name, it in saved.items()
    } or None
