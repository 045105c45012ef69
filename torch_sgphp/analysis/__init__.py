"""What to do with a fitted model: simulate, forecast, check and plot."""
