"""Reading the data that users give."""
