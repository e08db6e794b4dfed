"""A simulated ageing cohort whose true model is known.

Death absorbs, so labels cannot be drawn one visit at a time. Life courses are drawn first, from hazards
that give the ten-year risks of the model for the traits fixed at entry. Each visit's measurements are
then drawn given its status ten years on, from a distribution tilted by exp(coefficient × value). By
Bayes' rule, the status given traits and measurements is multinomial logistic with those coefficients.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, softmax

from timefuse.errors import InputError
from timefuse.limits import check_memory

_FIRST_AGE, _LAST_LABELLED_AGE, _HORIZON = 65, 98, 10
_AGES = np.arange(_FIRST_AGE, _LAST_LABELLED_AGE + _HORIZON + 1)
_DEMO_SUBJECTS = 1500
_CLASSES = ("normal", "dementia", "death")
_NORMAL, _DEMENTIA, _DEATH = range(3)

# Predictor, class, first age, last age, log odds against "normal" per unit. The four traits come
# first; their effects must not change with age, or the yearly hazards could turn negative.
_TRUTH = [
    ("sex=male", "death", 65, 98, 0.7),
    ("apoe4", "dementia", 65, 98, 1.1),
    ("education_years", "dementia", 65, 98, -0.14),
    ("smoking=current", "death", 65, 98, 1.0),
    ("digit_symbol", "dementia", 65, 79, -0.12),
    ("digit_symbol", "dementia", 80, 98, -0.05),
    ("gait_speed", "dementia", 65, 98, -2.5),
    ("gait_speed", "death", 65, 98, -4.0),
    ("systolic_bp", "death", 65, 75, 0.045),
    ("bmi", "death", 78, 98, -0.2),
    ("grip_strength", "death", 65, 98, -0.08),
    ("depressed", "dementia", 65, 77, 1.4),
    ("hospital_stay", "death", 65, 81, 1.4),
    ("hospital_stay", "death", 82, 98, 0.5),
    ("self_rated_health=poor", "death", 65, 98, 1.1),
]
_N_TRUE = len({row[0] for row in _TRUTH})


@dataclass(frozen=True)
class _Number:
    mean: float
    yearly_change: float
    deviation: float
    decimals: int


@dataclass(frozen=True)
class _Binary:
    share: float


_Levels = dict[str, float]

# Those with an effect come first, so that any allowed number of predictors includes them.
_MEASUREMENTS: dict[str, _Number | _Binary | _Levels] = {
    "digit_symbol": _Number(62, -0.3, 9, 0),
    "gait_speed": _Number(1.25, -0.006, 0.17, 2),
    "systolic_bp": _Number(132, 0.3, 17, 0),
    "bmi": _Number(28.5, -0.03, 3.5, 1),
    "grip_strength": _Number(37, -0.2, 6, 1),
    "depressed": _Binary(0.15),
    "hospital_stay": _Binary(0.12),
    "self_rated_health": {"good": 0.55, "fair": 0.3, "poor": 0.15},
    "cholesterol": _Number(5.5, -0.01, 0.9, 1),
    "heart_rate": _Number(70, 0, 9, 0),
    "sleep_hours": _Number(7.2, 0, 1, 1),
    "lives_alone": _Binary(0.3),
    "takes_aspirin": _Binary(0.35),
    "alcohol": {"rarely": 0.5, "weekly": 0.3, "daily": 0.2},
}


def simulate_cohort(
    n_subjects: int = 600, n_predictors: int = 30, *, missing: float = 0.1, random_state: Any = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate yearly visits of an ageing cohort, with the true model of the status ten years on.

    Parameters
    ----------
    n_subjects : int, default 600
        People, who enter between the ages of 65 and 85.
    n_predictors : int, default 30
        At least 12, the number that have an effect. The rest are noise.
    missing : float, default 0.1
        The share of predictor values that are missing, completely at random.
    random_state : int, numpy.random.Generator or None, default 0
        The seed.

    Returns
    -------
    visits : pandas.DataFrame
        ``id``, ``age`` (65 to 108), ``status`` (normal, dementia or death) and the predictors. A death
        is a last row without predictors.
    truth : pandas.DataFrame
        ``predictor``, ``class``, ``from``, ``to`` (both included) and ``coefficient``: the log odds
        against "normal" per unit, for ``outcome="status", horizon=10, absorbing="death"``. Coefficients
        that are not listed are zero.

    Notes
    -----
    `truth` is the multinomial model of the labelled rows (ages 65 to 98) before values go missing, with a
    free intercept at each age. It is exact but for the rounding of measurements and for one thing. After
    98, half of the people are followed by visits only and half by the death register only, since a visit
    at 99 could be labelled with nothing but death. That shifts the intercepts from age 89 on, and from 90
    on it slightly moves the coefficients of sex, APOE4, education and smoking for death. It also breaks
    an assumption of censoring weights, that deaths are always recorded: with them, risks of death from 89 on are
    too low.

    Examples
    --------
    >>> from timefuse import simulate_cohort
    >>> visits, truth = simulate_cohort(n_subjects=100)
    >>> list(visits.columns[:6])
    ['id', 'age', 'status', 'sex', 'apoe4', 'education_years']
    >>> truth[truth["predictor"] == "digit_symbol"]
          predictor     class  from  to  coefficient
    4  digit_symbol  dementia    65  79        -0.12
    5  digit_symbol  dementia    80  98        -0.05
    """
    for name, value, least in (("n_subjects", n_subjects, 1), ("n_predictors", n_predictors, _N_TRUE)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if not 0 <= missing < 1:
        raise InputError(f"missing must be a share from 0 to below 1, but is {missing!r}.")
    check_memory(16.0 * len(_AGES) * n_subjects * n_predictors, "This cohort", "Simulate a smaller one.")
    return _simulate(n_subjects, n_predictors, missing, np.random.default_rng(random_state), complete=False)


def demo_cohort(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Large enough to show every true change, and followed to the end, so that censoring weights are right for it.

    It goes into a CSV file, where the reference is the first level by the alphabet. The truth is told against that.
    """
    visits, truth = _simulate(_DEMO_SUBJECTS, 24, 0.1, np.random.default_rng(seed), complete=True)
    for name in visits.select_dtypes("category").columns.drop("status"):
        levels = sorted(visits[name].cat.categories)
        visits[name] = visits[name].cat.reorder_categories(levels)
        on_reference = truth["predictor"] == f"{name}={levels[0]}"
        mirrored = truth[on_reference].assign(coefficient=-truth["coefficient"][on_reference])
        truth = pd.concat([truth[~on_reference], *(mirrored.assign(predictor=f"{name}={own}") for own in levels[1:])])
    return visits, truth.sort_index(kind="stable").reset_index(drop=True)


def _simulate(
    n_subjects: int, n_predictors: int, missing: float, rng: np.random.Generator, complete: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    traits = _traits(n_subjects, rng)
    entry = np.minimum(rng.exponential(5.0, n_subjects), 20).astype(int)
    course = _life_courses(traits, entry, rng)
    subjects, steps = np.nonzero(_recorded(course, entry, rng, complete))
    status, ages = course[subjects, steps], _AGES[steps]
    later = course[subjects, np.minimum(steps + _HORIZON, len(_AGES) - 1)]

    predictors = {name: traits[name].array.take(subjects) for name in traits}
    noise = {f"noise_{j + 1}": _Number(0, 0, 1, 3) for j in range(n_predictors)}
    for name, kind in list((_MEASUREMENTS | noise).items())[: n_predictors - len(predictors)]:
        # Standard normal at each visit, half of its variance the person's own.
        latent = (rng.standard_normal(n_subjects)[subjects] + rng.standard_normal(len(ages))) / np.sqrt(2)
        predictors[name] = _measure(name, kind, latent, ages, later)
    # Gaps are drawn last, so that one seed gives the same cohort at any share of them.
    for values in predictors.values():
        values[(rng.random(len(ages)) < missing) | (status == _DEATH)] = np.nan

    keys = {"id": subjects + 1, "age": ages, "status": pd.Categorical.from_codes(status, _CLASSES)}
    truth = pd.DataFrame(_TRUTH, columns=["predictor", "class", "from", "to", "coefficient"])
    return pd.DataFrame(keys | predictors), truth


def _traits(n: int, rng: np.random.Generator) -> pd.DataFrame:
    smoking = rng.choice(3, n, p=[0.45, 0.35, 0.2])
    return pd.DataFrame(
        {
            "sex": pd.Categorical.from_codes(rng.choice(2, n, p=[0.57, 0.43]), ["female", "male"]),
            "apoe4": (rng.random(n) < 0.25).astype(float),
            "education_years": np.clip(np.round(rng.normal(12, 3.5, n)), 4, 22),
            "smoking": pd.Categorical.from_codes(smoking, ["never", "former", "current"]),
        }
    )


def _coefficients(predictor: str, ages: np.ndarray) -> np.ndarray:
    """The predictor's true coefficient at each of `ages` (rows) for each class (columns)."""
    table = np.zeros((len(ages), len(_CLASSES)))
    for name, label, first, last, coefficient in _TRUTH:
        if name == predictor:
            table[(first <= ages) & (ages <= last), _CLASSES.index(label)] = coefficient
    return table


def _life_courses(traits: pd.DataFrame, entry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The status of each subject (rows) at each age (columns)."""
    n, ages = len(traits), _AGES[:-_HORIZON]
    years = ages - _FIRST_AGE
    scores = np.tile(np.column_stack([0 * years, -2.2 + 0.11 * years, -2.2 + 0.15 * years]), (n, 1, 1))
    centred = traits.assign(education_years=traits["education_years"] - 12)
    for name, values in pd.get_dummies(centred, prefix_sep="=", dtype=float).items():
        scores += values.to_numpy()[:, None, None] * _coefficients(str(name), ages)
    risks = softmax(scores, axis=2)

    # Cumulative hazard H with H(age + 10) − H(age) = −log P(alive ten years on). The first decade is
    # free, and rises at the pace of the later ones so that H never falls.
    decade = -np.log1p(-risks[:, :, _DEATH])
    hazard = np.zeros((n, len(_AGES)))
    hazard[:, :_HORIZON] = decade[:, :1] * np.expm1(0.12 * np.arange(_HORIZON)) / np.expm1(0.12 * _HORIZON)
    for step in range(len(ages)):
        hazard[:, step + _HORIZON] = hazard[:, step] + decade[:, step]
    dead = hazard - hazard[np.arange(n), entry][:, None] > rng.exponential(size=(n, 1))

    # One draw per person against a rising prevalence makes dementia permanent.
    prevalence = risks[:, :, _DEMENTIA] / (1 - risks[:, :, _DEATH])
    prevalence = np.hstack([prevalence[:, :1] * np.arange(_HORIZON) / _HORIZON, prevalence])
    return np.where(dead, _DEATH, np.where(rng.random((n, 1)) < prevalence, _DEMENTIA, _NORMAL))


def _recorded(course: np.ndarray, entry: np.ndarray, rng: np.random.Generator, complete: bool) -> np.ndarray:
    """Which ages of each subject get a row."""
    dead = course == _DEATH
    dies = dead & (dead.cumsum(axis=1) == 1)
    by_register = rng.random((len(course), 1)) < 0.5
    visits = ~dead & ((_AGES <= _LAST_LABELLED_AGE) | ~by_register | complete)
    deaths = dies & ((_AGES <= _LAST_LABELLED_AGE + 1) | by_register | complete)
    return (visits | deaths) & (np.arange(len(_AGES)) >= entry[:, None])


def _measure(
    name: str, kind: _Number | _Binary | _Levels, latent: np.ndarray, ages: np.ndarray, later: np.ndarray
) -> Any:
    """Turn standard normal draws into measurements, tilted towards each visit's later status."""

    def tilt(predictor: str) -> np.ndarray:
        return _coefficients(predictor, np.minimum(_AGES, _LAST_LABELLED_AGE))[ages - _FIRST_AGE, later]

    if isinstance(kind, _Number):
        mean = kind.mean + kind.yearly_change * (ages - _FIRST_AGE) + tilt(name) * kind.deviation**2
        return np.round(mean + kind.deviation * latent, kind.decimals)
    if isinstance(kind, _Binary):
        return (ndtr(latent) < expit(logit(kind.share) + tilt(name))).astype(float)
    scores = np.column_stack([np.log(share) + tilt(f"{name}={level}") for level, share in kind.items()])
    codes = (ndtr(latent)[:, None] > softmax(scores, axis=1).cumsum(axis=1)[:, :-1]).sum(axis=1)
    return pd.Categorical.from_codes(codes, list(kind))
