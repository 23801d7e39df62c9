"""Tables of any layout: what each column and row is for."""
