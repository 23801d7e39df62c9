"""Encodings, delimited text and workbooks: from a file's bytes to cells."""
