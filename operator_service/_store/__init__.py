"""Everything that the operator keeps, in SQLite or PostgreSQL."""
