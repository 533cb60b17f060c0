"""Items with ids: listing them, encoding them, and joining their tables. No Lightning."""
