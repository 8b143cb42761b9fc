"""What runs the compiled loops: the choice of back end, checked calls, threads and memory."""
