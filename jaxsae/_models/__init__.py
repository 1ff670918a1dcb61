"""Named models, their fits and the tables that present them."""
