"""The reports, each one HTML file."""
