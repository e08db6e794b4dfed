"""Pictures of a fitted model. Each function draws on the Matplotlib axes it is given, and returns them.

Without axes it makes a new pyplot figure. Labels stand beside the axes, so give your own figures
``layout="constrained"``. Colours stay apart under the common kinds of colour blindness.
"""

from timefuse.plots.baselines import plot_baseline_hazard, plot_class_counts, plot_intercepts
from timefuse.plots.effects import plot_heatmap, plot_importance, plot_trajectories
from timefuse.plots.explanation import plot_explanation
from timefuse.plots.exposure_plots import plot_associations, plot_exposure
from timefuse.plots.finding_plots import plot_findings
from timefuse.plots.model_curves import plot_predictor
from timefuse.plots.score_plots import plot_calibration, plot_decision_curve, plot_risk_groups
from timefuse.plots.selection import plot_comparison, plot_tuning

__all__ = [
    "plot_associations",
    "plot_baseline_hazard",
    "plot_calibration",
    "plot_class_counts",
    "plot_comparison",
    "plot_decision_curve",
    "plot_explanation",
    "plot_exposure",
    "plot_findings",
    "plot_heatmap",
    "plot_importance",
    "plot_intercepts",
    "plot_predictor",
    "plot_risk_groups",
    "plot_trajectories",
    "plot_tuning",
]
