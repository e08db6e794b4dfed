import pandas as pd
import pytest
from exports import clean

from timefuse import read_cohort


@pytest.fixture(scope="session")
def cohort():
    return clean(120)


@pytest.fixture
def save(tmp_path):
    def save(table, name="f.csv", **options):
        text = table.to_csv(index=False, **options) if isinstance(table, pd.DataFrame) else table
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def read_back(save):
    return lambda table, **options: read_cohort(save(table), **({"subject": "id", "time": "age"} | options))
