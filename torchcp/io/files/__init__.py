"""From a file's bytes to rows of cells or to arrays, and back."""
