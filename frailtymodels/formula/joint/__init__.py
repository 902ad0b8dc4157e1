"""What did the user write for several kinds of event? Their rows, stacked and checked."""
