"""Files as meters, portals and spreadsheets write them."""
