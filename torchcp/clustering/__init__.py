"""The estimator: from features, pairs and labels to clusters."""
