"""Plants from other forms."""
