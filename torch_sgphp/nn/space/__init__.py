"""The terms of space: a map of the background, and the spread of the trigger."""
