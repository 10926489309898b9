"""Reading the tables that people bring: encodings, rows, values, times and coordinates."""
