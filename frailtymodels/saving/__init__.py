"""How are results saved? The schema of the file, and the migrations from older formats."""
