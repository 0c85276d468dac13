"""The seven stages. Each is the function `NAME(job, out)`: one step, with its reading and writing around it."""
