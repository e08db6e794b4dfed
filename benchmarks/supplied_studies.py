"""Studies that no Python package holds, each with a first command and the answer of lifelines or statsmodels."""

from collections.abc import Callable
from typing import NamedTuple

from sklearn.metrics import roc_auc_score


class SuppliedStudy(NamedTuple):
    file: str  # in the folder that COHORT_DATA names
    options: dict
    answer: str
    measure: Callable  # from the Analysis to the same figures


def rows_of(table, predictor):
    return table[table["predictor"] == predictor]


def framingham(result):
    cholesterol = rows_of(result.findings, "TOTCHOL").query("`class` == 'cvd'")
    ratios = [f"{row['odds_ratio']:.2f} from age {row['from']:.0f}" for _, row in cholesterol.iterrows()]
    held_out, y = result.performance.predictions["cvd"].dropna(), result._run.y
    auc = roc_auc_score(y[held_out.index] == "cvd", held_out, sample_weight=result.performance.weights[held_out.index])
    return f"AUC {auc:.2f}; cholesterol {', '.join(ratios)}"


def aids(result):
    ratios = rows_of(result.findings, "CD4")
    return "HR " + ", ".join(f"{ratio:.2f}" for ratio in ratios["hazard_ratio"] ** (5 / ratios["per"])) + " per 5"


def paquid(result):
    row = rows_of(result.findings, "CEP").iloc[0]
    return f"OR {row['alone']:.2f} given age, {row['odds_ratio']:.1f} given the test scores too"


def cav(result):
    return f"{result._run.flow.rows_used:,} labelled visits"


def ecam(result):
    return f"{(result.associations['q'] < 0.05).sum()} of {result.associations['predictor'].nunique()} taxa"


def diabetes(result):
    return f"{result._run.flow.subjects_used:,} patients; ages from {result.findings['from'].iloc[0]}"


def icu(result):
    held_out, y = result.performance.predictions.iloc[:, -1].dropna(), result._run.y
    coma = rows_of(result.findings, "GCS")
    ratios = [f"{row['odds_ratio']:.2f} per {row['per']:g} from hour {row['from']:.0f}" for _, row in coma.iterrows()]
    return f"AUC {roc_auc_score(y[held_out.index] == 1, held_out):.2f}; coma score {', '.join(ratios)}"


def adtte(result):
    return "HR " + " and ".join(f"{ratio:.2f}" for ratio in result.exposure["hazard_ratio"])


SUPPLIED = [
    SuppliedStudy(
        "framingham.csv",
        {"subject": "RANDID", "time": "AGE", "time_step": 1, "horizon": 10, "follow_up_unit": "days"}
        | {"events": {"cvd": ("CVD", "TIMECVD"), "death": ("DEATH", "TIMEDTH")}},
        "AUC near 0.77; cholesterol's ratio falls at about 51",
        framingham,
    ),
    SuppliedStudy(
        "aids.csv",
        {"subject": "patient", "time": "obstime", "event_time": "Time", "event": "death", "cox": True},
        "HR 0.44 per 5",
        aids,
    ),
    SuppliedStudy(
        "paquid.csv",
        {"subject": "ID", "time": "age", "time_step": 1, "event_time": "agedem", "event": "dem", "horizon": 5},
        "OR 0.80 given age, 3.1 given the test scores too",
        paquid,
    ),
    SuppliedStudy(
        "cav.csv",
        {"subject": "PTNUM", "time": "years", "time_step": 1, "outcome": "state", "horizon": 2, "absorbing": 4}
        | {"keep_status": True},
        "1,743 labelled visits",
        cav,
    ),
    SuppliedStudy(
        "ecam.csv.gz",
        {"subject": "studyid", "time": "day_of_life", "time_step": 91, "outcome": "delivery"},
        "28 to 52 of 795 taxa",
        ecam,
    ),
    SuppliedStudy(
        "diabetes.csv.gz",
        {"subject": "patient_nbr", "time": "age", "outcome": "readmitted", "exclude": "diag_*"},
        "71,518 patients; ages by their groups' names",
        diabetes,
    ),
    SuppliedStudy(
        "icu_measurements.csv.gz",
        {"subject": "RecordID", "time": "Time", "pivot": "Parameter,Value", "time_step": 12}
        | {"join": "icu_outcomes.csv", "outcome": "In-hospital_death", "na_values": -1, "where": "Time=12:"}
        | {"exclude": "SAPS-I,SOFA,Length_of_stay,Survival,MechVent"}
        | {"valid_range": "Age=15:110,Height=80:250,Weight=14:500,NISysABP=20:500,pH=6:8.3"},
        "AUC 0.82; the coma score matters more as hours pass",
        icu,
    ),
    SuppliedStudy(
        "adtte.xpt",
        {"subject": "USUBJID", "follow_up": "AVAL", "event": "CNSR", "censored": 1, "cox": True}
        | {"exposure": "TRTP", "reference": "TRTP=Placebo", "predictors": "AGE,SEX,RACE"},
        "HR 5.03 and 4.15",
        adtte,
    ),
]
