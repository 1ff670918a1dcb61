"""From a traced function to machine code, by way of the cache."""
