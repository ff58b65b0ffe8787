"""A datacenter tree from a user's file of nodes and links. Read in this order:

1. `graph`: what any such file amounts to.
2. `tree`: from the file to datacenters and PoAs. `edge_lists` and `graph_formats` are its readers.
3. `rooting`: choose the root, and the links that make the tree.
"""
