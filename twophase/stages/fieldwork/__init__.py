"""Returns, analysts' decisions about them, and how a collection stands."""
