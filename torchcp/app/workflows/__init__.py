"""From a collection to named clusters, questions, an index or a score. Nothing here prints."""
