"""The outcomes of the prediction benchmark. Each loads as (X, y, the estimator's data arguments)."""

from functools import partial

import numpy as np

from benchmarks import cohorts, truths, workloads

# Larger cohorts are sampled, to keep the run short.
_MOST_SUBJECTS = 3000


def _sampled(X, y, keys):
    subjects = np.unique(X[keys["subject"]])
    kept = X[keys["subject"]].isin(np.random.default_rng(0).permutation(subjects)[:_MOST_SUBJECTS]).to_numpy()
    return X[kept], y[kept], keys


def _early_event(table, duration, event, age, leave_out):
    """One row a person: the event by the median event time, with age as time. Those censored before are left out."""
    happened = table[event] > 0
    horizon = table[duration][happened].median()
    early = happened & (table[duration] <= horizon)
    known = early | (table[duration] >= horizon)
    X = table[known].drop(columns=[duration, event, *leave_out]).assign(id=np.arange(known.sum()))
    keys = {"subject": "id"} | ({"time": age, "time_step": 2} if age else {})
    return _sampled(X, early[known].astype(int), keys)


def _survival(name, duration, event, *leave_out):
    return _early_event(cohorts.public("survival", name), duration, event, "age", leave_out)


def _survset_table(name):
    from SurvSet.data import SurvLoader

    return SurvLoader().load_dataset(name)["df"]


def _survset(name, *leave_out):
    table = _survset_table(name)
    age = "num_age" if "num_age" in table else None
    return _early_event(table.dropna(subset=[age] if age else []), "time", "event", age, ["pid", *leave_out])


def _csl():
    """Death within a year of a measurement of prothrombin."""
    visits = _survset_table("csl")
    by_person = visits.groupby("pid")
    visits = visits.assign(time2=by_person["time2"].transform("max"), event=by_person["event"].transform("max"))
    keys = {"subject": "pid", "time": "time", "time_step": 1}
    return cohorts.labelled(visits, keys, event_time="time2", event="event", horizon=1)


def _rwm5yr():
    keys = {"subject": "id", "time": "age"}
    return _sampled(*cohorts.labelled(cohorts.public("COUNT", "rwm5yr"), keys, outcome="outwork", horizon=1))


def _framingham():
    """Cardiovascular disease within ten years of an examination, with death competing."""
    visits = cohorts.supplied("framingham", "riskCommunicator")
    event = np.where(visits["CVD"] == 1, 1, 2 * visits["DEATH"])
    end = visits["AGE"] + (np.minimum(visits["TIMECVD"], visits["TIMEDTH"]) - visits["TIME"]) / 365.25
    age = visits.groupby("RANDID")["AGE"].transform("first") + visits["TIME"] / 365.25
    visits = visits.loc[:, "RANDID":"PREVHYP"].assign(AGE=age, end=(end - visits["AGE"] + age).round(6), event=event)
    visits["end"] = visits.groupby("RANDID")["end"].transform("first")
    keys = {"subject": "RANDID", "time": "AGE", "time_step": 2}
    return _sampled(*cohorts.labelled(visits, keys, event_time="end", event="event", horizon=10))


def _aids():
    """Death within six months of a count of CD4 cells."""
    visits = cohorts.supplied("aids", "JM").drop(columns=["start", "stop", "event"])
    keys = {"subject": "patient", "time": "obstime"}
    return cohorts.labelled(visits, keys, event_time="Time", event="death", horizon=6)


def _cav():
    """The grade of vasculopathy, or death, two years on."""
    visits = cohorts.supplied("cav", "msm").drop(columns=["firstobs", "statemax"])
    keys = {"subject": "PTNUM", "time": "years", "time_step": 1}
    return cohorts.labelled(visits, keys, outcome="state", horizon=2, absorbing=4, keep_status=True, time_step=1)


def _icu():
    """Death in hospital, from each test's last value in every 12 hours of the first two days."""
    tests = cohorts.supplied("icu_measurements", source="PhysioNet's Challenge 2012").query("Value >= 0")
    tests["hour"] = 12 * np.minimum(tests["Time"].str[:2].astype(int) // 12, 3)
    visits = tests.groupby(["RecordID", "hour", "Parameter"])["Value"].last().unstack().reset_index()
    visits = visits.rename(columns=str).rename_axis(columns=None)
    died = cohorts.supplied("icu_outcomes", source="PhysioNet's Challenge 2012").set_index("RecordID")
    y = visits["RecordID"].map(died["In-hospital_death"])
    return _sampled(visits, y, {"subject": "RecordID", "time": "hour"})


def _next_status(package, table, subject, time, outcome, horizon, *leave_out):
    """A status at the next wave of a panel, with the present one as a predictor."""
    visits, keys = cohorts.public(package, table).drop(columns=list(leave_out)), {"subject": subject, "time": time}
    return _sampled(*cohorts.labelled(visits, keys, outcome=outcome, horizon=horizon, keep_status=True))


def _simulated(visits):
    return visits.drop(columns="y"), visits["y"], {"subject": "id", "time": "age"}


# Columns that are left out name the person, follow from the outcome, or are another model's prediction of it.
DEVELOPMENT = {
    "rotterdam": partial(_survival, "rotterdam", "dtime", "death", "pid", "rtime", "recur"),
    "gbsg": partial(_survival, "gbsg", "rfstime", "status", "pid"),
    "flchain": partial(_survival, "flchain", "futime", "death", "chapter"),
    "support2": partial(_survset, "support2", "num_surv2m", "num_surv6m", "num_sps", "fac_sfdm2", "fac_dnr"),
    "prostate": partial(_survset, "prostate"),
    "dataOvarian1": partial(_survset, "dataOvarian1"),
    "DBCD": partial(_survset, "DBCD"),
    "DLBCL": partial(_survset, "DLBCL"),
    "paquid": cohorts.paquid,
    "pbcseq": cohorts.pbcseq,
    "rwm5yr": _rwm5yr,
    "nlswork": cohorts.nlswork,
    "framingham, 3 visits": _framingham,
    "aids": _aids,
    "cav": _cav,
    "Males": partial(_next_status, "plm", "Males", "nr", "year", "union", 1),
    "PSID7682": partial(_next_status, "AER", "PSID7682", "id", "year", "occupation", 1),
}
# No default was chosen with these in view. Keep it so: judge a change on the others.
SET_ASIDE = {
    "LeukSurv": partial(_survset, "LeukSurv"),
    "Framingham": partial(_survset, "Framingham"),
    "smarto": partial(_survset, "smarto"),
    "rhc": partial(_survset, "rhc", "num_surv2md1", "num_adld3p"),
    "chop": partial(_survset, "chop"),
    "csl": _csl,
    "icu": _icu,
    "LaborSupply": partial(_next_status, "Ecdat", "LaborSupply", "id", "year", "disab", 1),
    "muscatine": partial(_next_status, "geepack", "muscatine", "id", "age", "obese", 2, "numobese", "occasion"),
}
SIMULATED = {
    "panel()": lambda: _simulated(truths.panel()[0]),
    "toy()": lambda: cohorts.as_frame(workloads.toy()),
    "curved()": lambda: _simulated(truths.curved()[0]),
    "bent()": lambda: _simulated(truths.bent()[0]),
    "remembered()": lambda: _simulated(truths.remembered()[0]),
}
