"""The numerical building blocks, in numba. Nothing here knows of models, methods or sockets.

No kernel uses a fast-math flag. Fused multiply-adds and the order of every sum are spelt out, so the
bits of a result do not depend on how wide the CPU's vectors are.
"""
