"""Neural point processes, trained with Lightning."""
