"""COPASI's own files, read as COPASI means them. See "How a COPASI file is read" in docs/architecture.md.

Some files kill COPASI's loader, so `conversion`, `export` and `probing` run in a process of their own. No
task of a file is ever run.
"""
