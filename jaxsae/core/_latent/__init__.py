"""One area at a time: what its data say about its true value, where that is not normal."""
