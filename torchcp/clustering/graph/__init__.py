"""The items as points, and the graph that links them."""
