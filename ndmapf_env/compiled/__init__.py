"""How kernels are built and cached, and the tools that they share."""
