"""Names that options choose from. They stand apart from their use, since the command's help loads no numerics."""

from typing import Literal

Unit = Literal["hours", "days", "weeks", "months", "years"]

DAYS_IN: dict[Unit, float] = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
RULES = ("cv", "cv_1se", "aic", "bic", "aic_misclass", "bic_misclass")
