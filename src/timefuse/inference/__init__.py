"""What may be claimed: findings, intervals, stability and held-out scores."""
