"""What the objectives that fit a drift to trajectories share."""
