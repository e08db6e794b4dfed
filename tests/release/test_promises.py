"""What every later release must keep. Add to `surface.txt` and the saved models; never change or remove."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release.surface import public_objects, surface

import timefuse

HERE = Path(__file__).parent


def test_the_public_interface_is_the_pinned_one():
    lines, pinned = set(surface()), set((HERE / "surface.txt").read_text().splitlines())
    assert lines - pinned == set()
    # What was required may have become optional.
    required = {re.sub(r"=.*", ")", line) for line in lines} | {f"{line} (required)" for line in lines}
    assert pinned - lines - required == set()


def test_every_public_name_has_an_example():
    assert [name for name, thing in public_objects().items() if ">>>" not in thing.__doc__] == []


@pytest.mark.parametrize(
    "kind", ["MultinomialFusedLasso", "MultinomialFusedLassoCV", "CoxFusedLasso", "CoxFusedLassoCV"]
)
def test_models_of_format_version_1_load_and_predict(kind):
    folder = HERE / "models_v1"
    model, visits = timefuse.load(folder / f"{kind}.tfz"), pd.read_csv(folder / "visits.csv")
    assert type(model).__name__ == kind
    if kind.startswith("Cox"):
        predictions = np.column_stack([model.predict(visits), model.predict_survival(visits, [0.5, 1.5])])
    else:
        predictions = model.predict_proba(visits)
    np.testing.assert_allclose(predictions, np.loadtxt(folder / f"{kind}.predictions.txt"), rtol=0, atol=1e-12)
    pd.testing.assert_frame_equal(model.summary(), pd.read_csv(folder / f"{kind}.summary.csv"), check_dtype=False)
    if kind.endswith("CV"):
        assert model.cv_results_["lambda1"][model.best_index_] == model.best_params_["lambda1"]


def test_the_plots_need_no_import_of_their_own():
    subprocess.run([sys.executable, "-c", "import timefuse; timefuse.plots.plot_trajectories"], check=True)


def test_import_loads_no_plotting_or_file_format_library():
    heavy = [
        "matplotlib",
        "jinja2",
        "pyreadstat",
        "rdata",
        "python_calamine",
        "pyarrow.parquet",
        "distributed",
        "typer",
    ]
    code = f"import sys; from timefuse import *; print([name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )
