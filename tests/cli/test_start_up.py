"""What the command does without, so that it answers at once."""

import inspect
import subprocess
import sys

import timefuse as tf
from timefuse.options.model_options import DEFAULTS

HELP = """
import sys
from timefuse.cli import main

commands = ["fit", "inspect", "predict", "validate", "compare", "demo"]
asked = [["--help"], ["--version"], ["fit", "--help-all"], *([command, "--help"] for command in commands)]
assert [main(words) for words in asked] == [0] * len(asked)
assert main(["fit", "visits.csv", "--subject", "id", "--horizn", "5"]) == 2
print("loaded:", *sorted({"matplotlib", "numba", "numpy", "pandas", "scipy", "sklearn"} & set(sys.modules)))
"""


def test_help_and_a_mistyped_flag_load_no_numerical_library():
    done = subprocess.run([sys.executable, "-c", HELP], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "loaded:"
    assert "--horizon" in done.stderr


def test_the_defaults_in_the_help_are_the_estimators():
    for name, told in DEFAULTS.items():
        kinds = (tf.MultinomialFusedLassoCV, tf.CoxFusedLasso if name == "ties" else tf.MultinomialFusedLasso)
        parameters = [inspect.signature(kind).parameters.get(name) for kind in kinds]
        assert told == tuple(dict.fromkeys(parameter.default for parameter in parameters if parameter)), name
