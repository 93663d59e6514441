"""One reader for each file format. Each takes a path and returns `SerialMesh`, on one process.

Their messages continue the sentence "Cannot read the mesh file: …".
"""
