"""What the right answers are, for tests that compare with a model."""
