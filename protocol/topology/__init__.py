"""Who is cabled to whom."""
