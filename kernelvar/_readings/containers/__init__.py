"""Folders, archives, encodings, delimited text and workbooks: from bytes to cells."""
