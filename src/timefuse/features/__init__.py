"""All that is learned from a training set before the solver: imputation, coding and timepoints."""
