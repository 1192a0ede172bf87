"""What the schemes of one family share: where they are designed, and what their links carry."""
