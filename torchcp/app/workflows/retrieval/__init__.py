"""From images and texts to an index, its hits and its scores."""
