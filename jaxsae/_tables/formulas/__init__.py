"""The formula language: R's grammar and meaning, with Python's calls and methods added.

`tokens`, `terms` and `expressions` read the text; `binding` tells columns from other names;
`evaluation` runs a term with `operators` and `functions`.
"""
