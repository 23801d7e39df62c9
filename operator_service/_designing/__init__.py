"""Running designs: when, where, with which inverters, and what becomes of them."""
