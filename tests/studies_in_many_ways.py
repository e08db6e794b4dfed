"""One small study, and the many ways in which a user may state it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

VISITS = {"subject": "id", "time": "age", "event_time": "end", "event": "died", "horizon": 4}
QUICK = {"lambda1": 0.002, "lambda2": 1, "outer_folds": 0, "subsamples": 1, "jobs": 1}

ENDS = ("event_time", "follow_up", "events", "events from entry", "last_seen", "stop")
LAYOUTS = ("long", "shuffled", "ends on the last row", "joined", "wide")
CHOICES = {None: "id > 0", "sex=F": "sex == 'F'", "age=66:": "age >= 66", "smokes=1": "smokes == 1"}


def small_cohort(seed, n=300):
    """Up to three visits, two years apart. Sex, treatment and a score predict death."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": np.arange(1, n + 1), "entry": rng.integers(60, 70, n)})
    people = people.assign(sex=rng.choice(["F", "M"], n), treated=rng.integers(0, 2, n))
    people["score"] = rng.normal(size=n).round(2)
    lived = rng.exponential(
        14 * np.exp(-0.7 * (people["sex"] == "M") + 0.6 * people["treated"] - 0.7 * people["score"])
    )
    lost = rng.uniform(2, 20, n)
    people = people.assign(end=people["entry"] + np.minimum(lived, lost).round(2) + 0.013, died=1 * (lived < lost))
    visits = people.merge(pd.DataFrame({"year": [0, 2, 4]}), how="cross").eval("age = entry + year")
    return visits.query("age < end").drop(columns=["entry", "year"]).reset_index(drop=True)


def with_habits(visits, seed):
    """With a predictor that changes, and one that has gaps."""
    rng = np.random.default_rng(seed)
    weight = np.where(rng.random(len(visits)) < 0.3, np.nan, rng.normal(75, 9, len(visits)).round(1))
    return visits.assign(smokes=rng.integers(0, 2, len(visits)), weight=weight + 3 * visits["died"])


class Way(NamedTuple):
    end: str
    layout: str
    where: str | None

    @classmethod
    def draw(cls, rng):
        return cls(rng.choice(ENDS), rng.choice(LAYOUTS), list(CHOICES)[rng.integers(len(CHOICES))])

    def state(self, visits):
        """The table, and the keywords of `analyse`."""
        table, options, ends = self._ended(visits)
        options = {"subject": "id", "time": "age", "horizon": 4, "where": self.where} | options
        traits = ["sex", "treated", "score", *ends]
        if self.layout == "shuffled":
            table = table.sample(frac=1, random_state=0).iloc[:, ::-1]
        elif self.layout == "ends on the last row":
            table[ends] = table[ends].mask(table["id"].duplicated(keep="last"), axis=0)
            table["sex"] = table["sex"].mask(table["id"].duplicated())
        elif self.layout == "joined":
            options["join"] = table.drop_duplicates("id")[["id", *traits]]
            table = table.drop(columns=traits)
        elif self.layout == "wide":
            waves = table.assign(wave=table.groupby("id").cumcount() + 1).set_index(["id", "wave"])
            series = waves.drop(columns=traits).unstack()
            series.columns = [f"{name}_{wave}" for name, wave in series.columns]
            table = series.join(waves[traits].groupby("id").first()).reset_index()
            options["wide"] = True
        return table, options

    def _ended(self, visits):
        """The table and options for this way to end follow-up, and its columns that hold for a whole subject."""
        table = visits.copy()
        if self.end in ("follow_up", "events from entry"):
            table["end"] = (table["end"] - table.groupby("id")["age"].transform("min")) * 12
        if self.end == "last_seen":
            table["died"] = table["end"].where(table["died"] == 1)
        if self.end == "stop":
            next_visit = table.groupby("id")["age"].shift(-1)
            table = table.assign(end=next_visit.fillna(table["end"]), died=table["died"] * next_visit.isna())
            return table, {"stop": "end", "event": "died"}, []
        options = {
            "event_time": {"event_time": "end", "event": "died"},
            "follow_up": {"follow_up": "end", "follow_up_unit": "months", "event": "died"},
            "events": {"events": "1=died:end"},
            "events from entry": {"events": {"1": ("died", "end")}, "follow_up_unit": "months"},
            "last_seen": {"events": "1=died", "last_seen": "end"},
        }
        return table, options[self.end], ["end", "died"]
