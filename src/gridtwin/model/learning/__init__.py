"""What time teaches: the errors of the case and the instruments, and the grid's recent state."""
