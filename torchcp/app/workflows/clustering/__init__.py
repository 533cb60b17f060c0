"""From a collection to named clusters, questions about them, and a model that places new items."""
