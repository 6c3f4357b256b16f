"""What a model would catch on the user's own recording: plant faults, replay, count."""
