"""Text with one record to a line: JSON Lines, svmlight and Matrix Market."""
