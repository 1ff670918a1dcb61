"""Reading a study from a TOML file."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsae._cli.models import ModelName, build_model
from jaxsae._errors import InputError

if TYPE_CHECKING:
    from jaxsae._models.model import Model

Kinds = Mapping[str, tuple[type, ...]]
_TEXT, _TEXTS, _NUMBER, _WHOLE, _TABLE = (str,), (str, list), (int, float), (int,), (dict,)
_NAMES = {str: "text", list: "a list", int: "a whole number", float: "a number", dict: "a table"}

_MODEL_KEYS: Kinds = {
    **dict.fromkeys(["data", "type", "formula", "area", "time", "outcome", "covariance"], _TEXT),
    **dict.fromkeys(["se", "variance", "moe", "missing_covariates", "zero_variance"], _TEXT),
    **dict.fromkeys(["moe_level", "rho"], _NUMBER),
    **dict.fromkeys(["rho_bounds", "sampling_correlation"], (list,)),
    "outcome_correlation": (*_NUMBER, str),
}
_STUDY_KEYS: Kinds = {
    **dict.fromkeys(["model", "fitted", "parameters", "contrast"], _TABLE),
    **dict.fromkeys(["effects", "methods", "mse", "intervals"], _TEXTS),
    **dict.fromkeys(["replicates", "bootstrap_replicates", "inner_replicates"], _WHOLE),
    **dict.fromkeys(["seed", "chunk_size"], _WHOLE),
    **dict.fromkeys(["level", "prior_scale"], _NUMBER),
    **dict.fromkeys(["from_fit", "checkpoint"], _TEXT),
    "coefficients": (dict, list),
}


def _check(table: Mapping[str, Any], kinds: Kinds, needed: list[str], place: str) -> None:
    for key, value in table.items():
        if key not in kinds:
            near = difflib.get_close_matches(key, kinds, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(kinds)}."
            raise InputError(f"Unknown key {key!r} in {place}. {hint}")
        if type(value) not in kinds[key]:
            wanted = " or ".join(_NAMES[kind] for kind in kinds[key])
            raise InputError(f"The key {key!r} in {place} must be {wanted}, not {value!r}.")
    if missing := [key for key in needed if key not in table]:
        raise InputError(f"The key {missing[0]!r} is missing from {place}.")


def _model(keys: Mapping[str, Any], folder: Path) -> "Model":
    from jaxsae._tables import read_csv, require_choice

    options = dict(keys)
    name = options.pop("type", ModelName.FAY_HERRIOT)
    require_choice("type", name, [str(it) for it in ModelName])
    text_columns = [options[key] for key in ("area", "outcome") if key in options]
    table = read_csv(folder / options.pop("data"), text_columns=text_columns)
    return build_model(ModelName(name), options.pop("formula"), table, **options)


def _load(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def read_study(path: Path) -> dict[str, Any]:
    """The arguments of `simulate`. Paths in the file are relative to it."""
    study = _load(path)
    _check(study, _STUDY_KEYS, ["model"], str(path))
    true = study["model"]
    _check(true, _MODEL_KEYS, ["data", "formula", "area"], f"[model] of {path}")
    if "fitted" in study:
        _check(study["fitted"], _MODEL_KEYS, [], f"[fitted] of {path}")
        own_type = ("covariance", "rho", "rho_bounds") if "type" in study["fitted"] else ()
        inherited = {key: value for key, value in true.items() if key not in own_type}
        study["fitted"] = _model(inherited | study["fitted"], path.parent)
    study["model"] = _model(true, path.parent)
    if "from_fit" in study:
        study["model"] = study["model"].fit(study.pop("from_fit"))
    if "checkpoint" in study:
        study["checkpoint"] = path.parent / study["checkpoint"]
    return study
