"""How a problem is solved. Nothing in here is public."""
