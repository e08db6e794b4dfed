"""Run the manual's study in R, where R is installed, and check what comes back."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.version import Version

PAGE = Path(__file__).parents[2] / "docs/reference/from-r.md"
PACKAGES = ("reticulate", "haven", "tibble", "survival")
# Tuning would take most of the time, and has nothing to do with R.
UNTUNED = "lambda1 = 0.01, lambda2 = 1, outer_folds = 0, subsamples = 1"

CHECKS = """
chosen <- explanation[explanation$class == "death", ]
back <- to_r(timefuse$read_cohort(to_python(visits)))
saved <- read.csv("pbc-run/findings.csv")
stopifnot(
  is.data.frame(findings), is.logical(findings$adjusted), c("bili", "albumin") %in% findings$predictor,
  all.equal(findings$odds_ratio, saved$odds_ratio),
  exposure$contrast == "penicillamine against placebo", tail(exposure$adjustment, 1) == "imputed",
  predictions$id == patients$id, inherits(predictions$seen, "Date"), predictions$seen == patients$seen,
  all.equal(
    as.vector(tapply(chosen$contribution, chosen$row, sum)),
    log(predictions$probability_death / predictions$probability_none)
  ),
  anyNA(visits$ascites), identical(back$ascites, as.numeric(visits$ascites)),
  identical(back$chol, as.numeric(visits$chol)), back$ended == visits$ended,
  back$stage == visits$stage, back$status == as_factor(visits$status),
  any(grepl("Bilirubin", readLines("pbc-run/report.html")))
)
direct <- timefuse$read_cohort(data.frame(count = c(4L, NA, 7L), ill = c(TRUE, NA, FALSE)))
stopifnot(identical(is.na(to_r(direct)$count), c(FALSE, TRUE, FALSE)))
cat("all is as it should be\\n")
"""


def rscript(*arguments, **options):
    return subprocess.run(["Rscript", *arguments], capture_output=True, text=True, check=False, **options)


def test_the_study_runs_through_reticulate(tmp_path):
    installed = "; ".join(f"find.package('{name}')" for name in PACKAGES)
    if not shutil.which("Rscript") or rscript("-e", installed).returncode:
        pytest.skip(f"needs R with {', '.join(PACKAGES)}")
    version = rscript("-e", "cat(format(packageVersion('reticulate')))").stdout
    if sys.version_info >= (3, 12) and Version(version) <= Version("1.28"):
        pytest.skip(f"reticulate {version} cannot start this Python")
    blocks = re.findall(r"^```r\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.M | re.S)
    script = "\n".join([*blocks, CHECKS]).replace("exposure = ", f"{UNTUNED}, exposure = ")
    (tmp_path / "study.R").write_text(script, encoding="utf-8")
    done = rscript("study.R", cwd=tmp_path, env=os.environ | {"RETICULATE_PYTHON": sys.executable})
    assert done.returncode == 0, done.stderr
    assert "For Treatment (penicillamine against placebo)" in done.stdout
    assert "may have turned NA into TRUE in 'ill'" in done.stderr
    assert done.stdout.endswith("all is as it should be\n")
