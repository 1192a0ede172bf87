"""The self-contained HTML report: one module for each figure, and `page` to join them."""
