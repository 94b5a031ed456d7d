"""What the maps are good for beyond the paper: one module an extension."""
