"""What a clustering command is given: items, pairs, labels, names and an earlier output."""
