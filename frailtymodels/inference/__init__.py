"""What do the data say of a hypothesis? Tests, contrasts, rankings and pooling."""
