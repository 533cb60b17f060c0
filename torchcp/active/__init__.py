"""The learner that chooses which pairs to ask about."""
