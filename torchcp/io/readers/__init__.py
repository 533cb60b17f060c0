"""One reader for each thing that a user hands over: items, labels, pairs, names."""
