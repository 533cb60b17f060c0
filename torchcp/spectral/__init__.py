"""From an affinity to clusters: the spectral head, and the soft head that is trained."""
