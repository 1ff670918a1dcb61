"""Models as pure functions, behind the one interface that analyses use."""
