"""A command's help, with its flags under headings."""

from collections.abc import Sequence
from typing import Any

_TOPICS = {
    "The model": "formula area model missing_covariates transform rate_base distribution df",
    "Sampling errors": """se variance moe moe_level limits limits_level zero_variance
        effective_sample_size variances sample_size variance_function variance_covariates
        variance_df population_size""",
    "Counts": "trials exposure",
    "Time and several outcomes": """time time_step outcome rho rho_bounds covariance
        sampling_correlation outcome_correlation contrast""",
    "Related areas": "neighbours neighbours_key spatial region",
    "Units and poverty": """means census key household_size shift power indicators poverty_line
        relative_line census_draws residual_bootstrap""",
    "Fitting": """method information level prior_scale chains draws warmup target_accept bootstrap
        seed""",
    "Totals and benchmarking": """weights by totals_out sums benchmark benchmark_by benchmark_file
        benchmark_method benchmark_mse""",
    "Output": "out report label cv_threshold checks map map_key save",
    "Reading the file": "covariates sheet encoding delimiter decimal date_order header_row missing",
}
_MANY_FLAGS = 20


def write_by_topic(parameters: Sequence[Any], context: Any, formatter: Any) -> None:
    """Flags without a topic are the command's own, and come first."""
    records = {it.name: it.get_help_record(context) for it in parameters}
    topics = {
        title: names.split() for title, names in _TOPICS.items() if len(records) > _MANY_FLAGS
    }
    listed = {name for names in topics.values() for name in names}
    arguments = [it.name for it in parameters if it.param_type_name == "argument"]
    own = [it for it in records if it not in listed and it not in arguments]
    for title, names in ({"Arguments": arguments, "Options": own} | topics).items():
        if rows := [records[it] for it in names if records.get(it)]:
            with formatter.section(title):
                formatter.write_dl(rows)
