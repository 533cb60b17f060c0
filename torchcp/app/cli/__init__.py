"""The `torchcp` command. Each module parses, calls and prints; none imports torch on load."""
