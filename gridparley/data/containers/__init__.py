"""Files that hold other files or typed cells: zip and gzip archives, workbooks and Parquet.

`parts` is the way in. The libraries are imported only once such a file is met.
"""
