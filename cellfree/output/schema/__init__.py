"""What `cellfree schema` writes: each message's JSON Schema, and example frames."""
