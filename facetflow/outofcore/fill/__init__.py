"""Fill an image's voids with a thin plate that passes through its valid pixels.

A void is a set of missing pixels that are connected through their sides. A group is a set of voids
near enough to share equations. `search` finds the groups that are wide, `wide` solves those across
cells into scratch storage, and `tile` solves the small ones as each tile is computed.
`preparation` calls the first two, and counts what is filled and left.
"""
