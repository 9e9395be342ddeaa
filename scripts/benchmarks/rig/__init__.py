"""The programs under test, the load on them, and the arithmetic that the topics share."""
