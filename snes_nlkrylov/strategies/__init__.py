"""The strategies: each is a loop that yields its iterates."""
