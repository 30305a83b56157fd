"""From a step to the next point."""
