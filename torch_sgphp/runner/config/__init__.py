"""From flags to what they describe: the data and its parts, the model, and a saved run."""
