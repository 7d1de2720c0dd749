"""The low level for small graphs on which every move ends where it aims: Algorithm 1, in 16 SIMD lanes."""
