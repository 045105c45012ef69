"""Choose a model's options by its score on validation data."""
