"""Reading a study from a TOML file."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsae._atomic import user_path
from jaxsae._cli.files import Reader, columns_of
from jaxsae._cli.geography import read_graph_option, with_parts
from jaxsae._cli.models import ModelName, build_model
from jaxsae._cli.options import SIZE_OPTIONS
from jaxsae._cli.unit_flags import UnitFlags
from jaxsae._errors import InputError

if TYPE_CHECKING:
    from jaxsae._models.model import Model

Kinds = Mapping[str, tuple[type, ...]]
_TEXT, _TEXTS, _NUMBER, _WHOLE, _TABLE = (str,), (str, list), (int, float), (int,), (dict,)
_NAMES = {
    str: "text",
    list: "a list",
    int: "a whole number",
    float: "a number",
    dict: "a table",
    bool: "true or false",
}
_PLURALS: dict[tuple[type, ...], str] = {_TEXT: "text", _NUMBER: "numbers"}

_FILE_KEYS: Kinds = {
    **dict.fromkeys(["encoding", "delimiter", "decimal", "date_order", "covariates"], _TEXT),
    "sheet": (str, int),
    "header_row": _WHOLE,
    "missing": (list, str, *_NUMBER),
}
_RELATION_KEYS = "neighbours", "neighbours_key", "spatial", "region"
_MODEL_KEYS: Kinds = {
    **_FILE_KEYS,
    **dict.fromkeys(_RELATION_KEYS, _TEXT),
    **dict.fromkeys(["transform", "effective_sample_size"], _TEXT),
    **dict.fromkeys(["data", "type", "formula", "area", "time", "outcome", "covariance"], _TEXT),
    **dict.fromkeys(["se", "variance", "moe", "missing_covariates", "zero_variance"], _TEXT),
    **dict.fromkeys(["variances", "sample_size", "variance_function", "distribution"], _TEXT),
    **dict.fromkeys(SIZE_OPTIONS[1:], (*_NUMBER, str)),
    "variance_covariates": _TEXTS,
    **dict.fromkeys(["means", "census", "key", "household_size", "weights"], _TEXT),
    **dict.fromkeys(["shift", "power"], _NUMBER),
    **dict.fromkeys(["df", "moe_level", "limits_level", "rho", "rate_base"], _NUMBER),
    **dict.fromkeys(["rho_bounds", "sampling_correlation", "limits"], (list,)),
    **dict.fromkeys(["outcome_correlation", "time_step"], (*_NUMBER, str)),
}
_POPULATION_KEYS: Kinds = {
    **_FILE_KEYS,
    **dict.fromkeys(["data", "variable", "area", "cluster", "time", "outcome"], _TEXT),
    "stratum": _TEXTS,
    "sample_size": (int, str, dict),
    "cluster_sample_size": _WHOLE,
}
_STUDY_KEYS: Kinds = {
    "reduce_variance": (bool,),
    "precision": (float, dict),
    **dict.fromkeys(["model", "fitted", "population", "parameters", "contrast"], _TABLE),
    **dict.fromkeys(["effects", "methods", "mse", "intervals"], _TEXTS),
    **dict.fromkeys(["replicates", "bootstrap_replicates", "inner_replicates"], _WHOLE),
    **dict.fromkeys(["seed", "chunk_size"], _WHOLE),
    **dict.fromkeys(["level", "prior_scale", "poverty_line"], _NUMBER),
    **dict.fromkeys(["from_fit", "checkpoint", "indicator"], _TEXT),
    "coefficients": (dict, list),
}
_ENTRIES: Kinds = {
    **dict.fromkeys(["effects", "methods", "mse", "intervals", "limits"], _TEXT),
    **dict.fromkeys(["variance_covariates", "stratum"], _TEXT),
    **dict.fromkeys(["rho_bounds", "coefficients", "contrast", "parameters"], _NUMBER),
    "missing": (str, *_NUMBER),
}
_SAMPLING_ERROR_KEYS = "se", "variance", "moe", "moe_level", "limits", "limits_level"


def _entries(key: str, value: Any) -> list[Any]:
    entries = list(value.values()) if isinstance(value, dict) else _listed(value)
    return [it for grid in entries for it in _listed(grid)] if key == "parameters" else entries


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _check(table: Mapping[str, Any], kinds: Kinds, needed: list[str], place: str) -> None:
    for key, value in table.items():
        if key not in kinds:
            near = difflib.get_close_matches(key, kinds, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(kinds)}."
            raise InputError(f"Unknown key {key!r} in {place}. {hint}")
        if type(value) not in kinds[key]:
            wanted = " or ".join(_NAMES[kind] for kind in kinds[key])
            raise InputError(f"The key {key!r} in {place} must be {wanted}, not {value!r}.")
        if key in _ENTRIES and any(type(it) not in _ENTRIES[key] for it in _entries(key, value)):
            wanted = _PLURALS.get(_ENTRIES[key], "text or numbers")
            raise InputError(f"The key {key!r} in {place} must hold only {wanted}, not {value!r}.")
    if missing := [key for key in needed if key not in table]:
        raise InputError(f"The key {missing[0]!r} is missing from {place}.")


def _reader(keys: Mapping[str, Any]) -> Reader:
    return Reader(**{key: keys[key] for key in _FILE_KEYS if key in keys})


def _is_of_units(keys: Mapping[str, Any]) -> bool:
    return keys.get("type") == ModelName.NESTED_ERROR


def _table(keys: Mapping[str, Any]) -> Any:
    columns = "se", "variance", "moe", "effective_sample_size", "outcome_correlation", "weights"
    names = [keys[key] for key in (*columns, *SIZE_OPTIONS) if isinstance(keys.get(key), str)]
    names += keys.get("limits", [])
    return _reader(keys).read(
        keys["data"],
        area=keys["area"],
        outcome=keys.get("outcome"),
        times=[keys.get("time")],
        names=[*names, *columns_of(keys["formula"])],
        region=None if _is_of_units(keys) else keys.get("region"),
    )


def _model(keys: Mapping[str, Any], table: Any) -> "Model":
    from jaxsae._tables import require_choice

    options = {key: value for key, value in keys.items() if key not in ("data", *_FILE_KEYS)}
    if "limits" in options:
        options["limits"] = tuple(options["limits"])
    graph = options.pop("neighbours", None), options.pop("neighbours_key", None)
    options |= read_graph_option(*graph, table, keys["area"])
    files = UnitFlags(means=keys.get("means"), census=keys.get("census"))
    read = files.options(_reader(keys), keys["area"], columns_of(keys["formula"]))
    options |= {key: it for key, it in read.items() if it is not None}
    name = options.pop("type", ModelName.FAY_HERRIOT)
    require_choice("type", name, [str(it) for it in ModelName])
    try:
        return build_model(ModelName(name), options.pop("formula"), table, **options)
    except InputError as error:
        raise InputError(str(error).replace("with model=", "with type=")) from None


def _population(keys: Mapping[str, Any]) -> Any:
    from jaxsae._survey.population import Population

    options = {key: value for key, value in keys.items() if key not in ("data", *_FILE_KEYS)}
    sizes = keys["sample_size"]
    units = _reader(keys).read(
        keys["data"],
        area=keys["area"],
        outcome=keys.get("outcome"),
        times=[keys.get("time")],
        names=[keys["variable"], sizes if isinstance(sizes, str) else None],
    )
    if isinstance(sizes, dict):  # TOML keys are always text
        first = _listed(keys.get("stratum", keys["area"]))[0]
        labels = {str(it): it for it in units[first].unique()} if first in units else {}
        options["sample_size"] = {labels.get(key, key): it for key, it in sizes.items()}
    return Population(units, **options)


def _located(keys: dict[str, Any], path: Path) -> list[Path]:
    """Make the paths among the keys relative to the study's file, and return their files."""
    found = []
    for key in keys.keys() & {"data", "covariates", "neighbours", "means", "census"}:
        keys[key] = path.parent / user_path(keys[key])
        found += with_parts(keys[key])
    return found


def _inherited(true: Mapping[str, Any], fitted: Mapping[str, Any]) -> dict[str, Any]:
    """The true model's keys, but for those that the fitted model's own keys rule out."""
    own = "covariance", "rho", "rho_bounds", "distribution", "df", *_RELATION_KEYS
    dropped = [*own, "trials", "exposure", "population_size"] if "type" in fitted else []
    if "distribution" in fitted:
        dropped.append("df")
    is_counted = fitted.get("type") in ("binomial", "poisson")
    variances = fitted.get("variances", "known" if is_counted else true.get("variances"))
    if variances != true.get("variances"):
        dropped += ["variances", "population_size", *(it for it in true if "variance_" in it)]
        dropped += ["sample_size"] * (variances == "known")
        dropped += ["rate_base"] * (true.get("transform") not in ("logit", "arcsine"))
    if "neighbours" in fitted:
        dropped.append("neighbours_key")
    if "data" in fitted:
        dropped += [key for key in _FILE_KEYS if key not in ("missing", "covariates")]
    if fitted.keys() & {"se", "variance", "moe", "limits", "trials", "exposure"}:
        dropped += _SAMPLING_ERROR_KEYS
    return {key: value for key, value in true.items() if key not in dropped} | dict(fitted)


def _load(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:  # of syntax, encoding, digits or nesting
        raise InputError(f"{path} is not valid TOML: {error}") from None


def read_study(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """The arguments of `simulate`, and the data files. Paths in the file are relative to it."""
    path = user_path(path)
    study = _load(path)
    _check(study, _STUDY_KEYS, ["model"], str(path))
    needed = ["formula", "area"] if "population" in study else ["data", "formula", "area"]
    _check(study["model"], _MODEL_KEYS, needed, f"[model] of {path}")
    models, population, files = {"model": study["model"]}, None, []
    if "population" in study:
        keys = study.pop("population")
        _check(
            keys,
            _POPULATION_KEYS,
            ["data", "variable", "area", "sample_size"],
            f"[population] of {path}",
        )
        if study.keys() & {"fitted", "from_fit"} or study["model"].keys() & {"data", *_FILE_KEYS}:
            raise InputError(
                "With [population], [model] is fitted to its samples. So it reads no file, and "
                "there is no [fitted] or from_fit."
            )
        files += _located(keys, path)
        models, population = {"fitted": study["model"]}, _population(keys)
        study["model"] = population
    if "fitted" in study:
        _check(study["fitted"], _MODEL_KEYS, [], f"[fitted] of {path}")
        models["fitted"] = _inherited(study["model"], study["fitted"])
    for role, keys in models.items():
        files += _located(keys, path)
        if population is None:
            table = _table(keys)
        else:
            table = population.sample() if _is_of_units(keys) else population.draw()
        study[role] = _model(keys, table)
        if role == next(iter(models)) and "contrast" in study and "time" in keys:
            times = {str(it): it for it in table[keys["time"]]}  # TOML keys are always text
            study["contrast"] = {times.get(key, key): it for key, it in study["contrast"].items()}
    if "from_fit" in study:
        study["model"] = study["model"].fit(study.pop("from_fit"))
    if "checkpoint" in study:
        study["checkpoint"] = path.parent / user_path(study["checkpoint"])
    return study, files
