"""Records of a plant: their tests, the predictors fitted to them, and how well those do."""
