"""The parts of the dock that show a result."""
