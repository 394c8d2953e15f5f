"""A problem on several meshes, and the transfers between them."""
