"""A synthetic parallel run."""

import numpy as np
import pandas as pd

_DISTRICTS, _PER_DISTRICT, _ALTERNATIVE = 25, 760, 6000


def parallel_run() -> tuple[pd.DataFrame, pd.DataFrame]:
    """A synthetic parallel run of a crime survey, shaped like the Dutch one. No person is real.

    The regular survey has 760 respondents in each of 25 districts. The alternative one has 6,000,
    in proportion to population.

    Returns:
        The respondents: `survey`, `district`, `stratum_size`, `over_65` (0 or 1), `nuisance` (a
        score) and `unsafe` (0 or 100). And the districts: `district`, `population`, `over_65` (a
        count), `reported_crime` (per 100 people) and the `true_discontinuity` in `unsafe`.

    Examples:
        >>> import jaxsae
        >>> [len(it) for it in jaxsae.datasets.parallel_run()]
        [25000, 25]
    """
    rng = np.random.RandomState(2013)  # This generator's stream is frozen across versions.
    population = np.round(rng.lognormal(13.1, 0.45, _DISTRICTS), -3).astype(int)
    old_share, crime = rng.uniform(0.13, 0.23, _DISTRICTS), rng.gamma(16, 0.45, _DISTRICTS).round(2)
    regular = 0.11 + 0.018 * crime + rng.normal(0, 0.035, _DISTRICTS)
    levels = {"regular": regular, "alternative": 0.84 * regular + rng.normal(0, 0.008, _DISTRICTS)}
    cumulative = np.round(np.cumsum(population) / population.sum() * _ALTERNATIVE).astype(int)
    sizes = {
        "regular": np.full(_DISTRICTS, _PER_DISTRICT),
        "alternative": np.diff(cumulative, prepend=0),
    }
    names = np.array([f"D{number:02}" for number in range(1, _DISTRICTS + 1)])
    samples = []
    for survey, level in levels.items():
        where = np.arange(_DISTRICTS).repeat(sizes[survey])
        over_65 = rng.random_sample(len(where)) < old_share[where]
        unsafe = rng.random_sample(len(where)) < level[where] + 0.08 * (over_65 - old_share[where])
        nuisance = rng.gamma(2, 0.3 + 1.5 * level[where] + 0.25 * unsafe).clip(max=10).round(1)
        keys = {"survey": survey, "district": names[where], "stratum_size": population[where]}
        answers = {"over_65": over_65.astype(int), "nuisance": nuisance, "unsafe": 100 * unsafe}
        samples.append(pd.DataFrame(keys | answers))
    districts = pd.DataFrame({"district": names, "population": population}).assign(
        over_65=np.round(old_share * population).astype(int),
        reported_crime=crime,
        true_discontinuity=100 * (regular - levels["alternative"]),
    )
    return pd.concat(samples, ignore_index=True), districts
