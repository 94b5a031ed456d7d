"""From a problem and a request to a checked plan."""
