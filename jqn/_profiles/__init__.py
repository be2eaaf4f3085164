"""Profile likelihoods: intervals, scans and contours. Each of their points is one solve by SQP."""
