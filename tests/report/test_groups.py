import numpy as np
import pandas as pd
import pytest

import timefuse as tf


@pytest.mark.filterwarnings("ignore::timefuse.DataWarning")
def test_validation_names_groups_of_yes_and_no_as_the_file_does():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"Smokes": rng.choice(["yes", "no"], 200), "grip": rng.normal(size=200)})
    people["ill"] = np.where(people["grip"] < rng.logistic(size=200), "ill", "well")
    result = tf.analyse(people, outcome="ill", lambda1=0.01, lambda2=0.0, outer_folds=0, subsamples=1)
    summary = repr(tf.validate(result, people, by="smokes"))
    assert "Group yes:" in summary
    assert "Group no:" in summary
