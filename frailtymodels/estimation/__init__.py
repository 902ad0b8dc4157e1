"""How is a model fitted? Nothing here knows of frames or formulas."""
