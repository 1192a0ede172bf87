"""What `cellfree inspect` shows of a capture: lists, summaries and sequence diagrams."""
