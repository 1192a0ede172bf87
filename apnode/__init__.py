"""One AP, from its state machine to its process: it estimates, combines and precodes."""
