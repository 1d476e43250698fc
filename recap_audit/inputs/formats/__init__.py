"""File formats: encodings, delimited text, JSON, workbooks and documents."""
