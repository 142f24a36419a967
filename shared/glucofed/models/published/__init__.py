"""The models of published papers, in a package for each paper."""
