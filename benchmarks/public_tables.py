"""Survival and panel tables of rdatasets, each with the command that a user would give, and what must come of it.

What is right for each table is model-labelled, from the meaning of its columns.
"""

from typing import NamedTuple


class Table(NamedTuple):
    source: str  # package/table
    options: dict
    later: str = ""  # columns that were recorded after the visit, and must not become predictors
    subjects: int | None = None  # where the ids do not give it
    answer: dict | None = None  # what a user gives where a stop leaves the choice to them
    errata: str = ""  # mistakes in the table, which no option should get past


def once(follow_up, event, horizon, **more):
    """One row for each person."""
    return {"follow_up": follow_up, "event": event, "horizon": horizon} | more


def spells(subject, start, stop, event, **more):
    return {"subject": subject, "time": start, "stop": stop, "event": event, "cox": True} | more


def panel(subject, time, outcome, horizon=None, **more):
    return {"subject": subject, "time": time, "outcome": outcome, "horizon": horizon} | more


TABLES = [
    Table("survival/cancer", once("time", "status", 365)),
    Table("survival/pbc", once("time", "status", 1826)),
    Table("survival/flchain", once("futime", "death", 1826), "chapter"),
    Table("survival/gbsg", once("rfstime", "status", 1095)),
    Table("survival/rotterdam", once("rtime", "recur", 1826), "dtime death"),
    Table("survival/myeloid", once("futime", "death", 730), "txtime crtime rltime"),
    Table("survival/myeloma", spells("id", "entry", "futime", "death")),
    Table("survival/nafld1", once("futime", "status", 1826, subject="id")),
    Table("survival/nwtco", once("edrel", "rel", 1095)),
    Table("survival/ovarian", once("futime", "fustat", 500)),
    Table("survival/retinopathy", once("futime", "status", 36, subject="id"), "", 394, {"subject": ["trt", "id"]}),
    Table("survival/transplant", once("futime", "event", 365), answer={"censored": ["censored", "withdraw"]}),
    Table(
        "survival/udca2",
        once("futime", "status", 730, subject="id"),
        "",
        170,
        {"where": "endpoint=doubling of bilirubin"},
    ),
    Table("survival/bladder", once("stop", "event", 24, subject="id"), "", 85),
    Table("survival/bladder2", spells("id", "start", "stop", "event")),
    Table("survival/jasa", once("futime", "fustat", 365), "wait.time transplant mismatch hla.a2 mscore reject"),
    Table("survival/jasa1", spells("id", "start", "stop", "event")),
    Table("survival/stanford2", once("time", "status", 365)),
    Table("survival/mgus", once("futime", "death", 3652), "pctime pcdx"),
    Table("survival/rats2", spells("id", "time1", "time2", "status"), errata="overlap"),
    Table(
        "survival/pbcseq",
        {
            "subject": "id",
            "time": "day",
            "time_step": 365.25,
            "event_time": "futime",
            "event": "status",
            "horizon": 730,
        },
    ),
    Table("KMsurv/bmt", once("t2", "d2", 730), "t1 d1 d3 ta da tc dc tp dp"),
    Table("KMsurv/burn", once("T3", "D3", 20), "T1 D1 T2 D2"),
    Table("KMsurv/channing", once("time", "death", 60), "age"),
    Table("KMsurv/kidtran", once("time", "delta", 1826)),
    Table("KMsurv/larynx", once("time", "delta", 4)),
    Table("KMsurv/pneumon", once("chldage", "hospital", 6), "agepn"),
    Table("KMsurv/std", once("time", "rinfct", 365)),
    Table("KMsurv/bfeed", once("duration", "delta", 12)),
    Table("asaur/pharmacoSmoking", once("ttr", "relapse", 90)),
    Table("asaur/prostateSurvival", once("survTime", "status", 60)),
    Table("asaur/hepatoCellular", once("RFS", "Recurrence", 24), "OS Death"),
    Table("mstate/ebmt1", once("srv", "srvstat", 730), "rel relstat yrel"),
    Table("mstate/ebmt3", once("rfstime", "rfsstat", 730), "prtime prstat"),
    Table("mstate/ebmt4", once("rel", "rel.s", 730), "rec rec.s ae ae.s recae recae.s srv srv.s"),
    Table("mstate/aidssi", once("time", "status", 8), "cause"),
    Table("MASS/Melanoma", once("time", "status", 1826, censored=2)),
    Table("MASS/VA", once("stime", "status", 90)),
    Table("carData/Rossi", once("week", "arrest", 52), " ".join(f"emp{week}" for week in range(2, 53))),
    Table("Ecdat/UnempDur", once("spell", "censor1", 10, censored=0), "censor2 censor3 censor4"),
    Table("wooldridge/recid", once("durat", "cens", 36), "ldurat"),
    Table("MASS/bacteria", panel("ID", "week", "y")),
    Table("geepack/ohio", panel("id", "age", "resp", 1)),
    Table("geepack/muscatine", panel("id", "age", "obese", 2)),
    Table("geepack/koch", panel("id", "day", "y")),
    Table("HSAUR/respiratory", panel("subject", "month", "status", 1)),
    Table("HSAUR/schizophrenia2", panel("subject", "month", "disorder")),
    Table("multgee/arthritis", panel("id", "time", "y")),
    Table("multgee/housing", panel("id", "time", "y")),
    Table("Ecdat/Males", panel("nr", "year", "union", 1)),
    Table("wooldridge/wagepan", panel("nr", "year", "married", 1)),
    Table("COUNT/rwm5yr", panel("id", "year", "outwork", 1)),
    Table("AER/PSID7682", panel("id", "year", "union", 1)),
    Table("sampleSelection/nlswork", panel("idcode", "age", "union", 2)),
]

FURTHER_TABLES = [
    Table("survival/diabetic", once("time", "status", 36, subject="id"), "", 394, {"subject": ["eye", "id"]}),
    Table("survival/bladder1", spells("id", "start", "stop", "status", event_of_interest=1), "recur rtumor rsize"),
    Table("survival/mgus1", spells("id", "start", "stop", "event", event_of_interest="death"), "status pcdx"),
    Table(
        "survival/cgd0",
        {"events": {"infection": "etime1"}, "follow_up": "futime", "horizon": 200},
        "etime2 etime3 etime4 etime5 etime6 etime7",
    ),
    Table("KMsurv/hodg", once("time", "delta", 365)),
    Table("KMsurv/alloauto", once("time", "delta", 12)),
    Table("KMsurv/tongue", once("time", "delta", 52)),
    Table("KMsurv/rats", once("time", "tumor", 90, cluster="litter")),
    Table(
        "mstate/aidssi2",
        spells("patnr", "entry.time", "aids.time", "aids.stat"),
        "si.time si.stat death.time death.stat",
    ),
    Table("mstate/ebmt2", once("time", "status", 24), "cod"),
    Table(
        "MASS/Aids2",
        {"time": "diag", "time_step": 365, "event_time": "death", "event": "status", "censored": "A", "horizon": 365},
    ),
    Table("MASS/gehan", once("time", "cens", 12, cluster="pair"), answer={"censored": 0}),
    Table("boot/channing", spells(None, "entry", "exit", "cens", censored=0), "time", errata="before"),
    Table("medicaldata/blood_storage", once("TimeToRecurrence", "Recurrence", 36), "Censor"),
    Table("medicaldata/cytomegalovirus", once("time.to.cmv", "cmv", 6), "agvhd time.to.agvhd cgvhd time.to.cgvhd"),
    Table("openintro/heart_transplant", once("survtime", "survived", 365), "transplant wait", 103, {"as_is": "id"}),
    Table("rpart/stagec", once("pgtime", "pgstat", 5)),
    Table("HSAUR/mastectomy", once("time", "event", 60)),
    Table("mosaicData/HELPrct", once("dayslink", "linkstatus", 180), "link anysub anysubstatus daysanysub"),
    Table("mosaicData/Whickham", {"outcome": "outcome"}),
    Table("quantreg/uis", once("TIME", "CENSOR", 180, censored=0), "Y LEN.T FRAC"),
    Table("modeldata/wa_churn", once("tenure", "churn", 24), "total_charges"),
    Table("AER/Fatalities", panel("state", "year", "breath", 1)),
    Table("wooldridge/jtrain", panel("fcode", "year", "grant", 1)),
]

# No check was written or corrected on these, so they measure the checks better.
UNSEEN_TABLES = [
    Table(
        "survival/udca",
        {"time": "entry.dt", "time_step": 365, "events": {"death": "death.dt"}, "last_seen": "last.dt", "horizon": 730},
        "tx.dt hprogress.dt varices.dt ascites.dt enceph.dt double.dt worsen.dt",
    ),
    Table("survival/udca1", once("futime", "status", 730)),
    Table("survival/kidney", once("time", "status", 100, cluster="id"), "frail"),
    Table("boot/melanoma", once("time", "status", 1826, censored=2)),
    Table("asaur/ashkenazi", once("age", "brcancer", 60, cluster="famID")),
    Table("Ecdat/Unemployment", once("duration", "spell", 12)),
    Table("vcdExtra/Donner", {"outcome": "survived"}, "death"),
    Table("causaldata/nhefs_complete", {"outcome": "death"}, "yrdth modth dadth"),
    Table("medicaldata/strep_tb", {"outcome": "improved"}, "strep_resistance radiologic_6m rad_num"),
    Table("medicaldata/indo_rct", {"outcome": "outcome"}, "bleed"),
    Table("Stat2Data/ICU", {"outcome": "Survive"}),
]
