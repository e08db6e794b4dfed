"""Choosing penalties: folds, the grid, its search and the rules."""
