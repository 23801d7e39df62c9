"""From the rows of meters and their channels to one value for each site and time."""
