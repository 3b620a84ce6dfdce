"""Tables as people save them. Start at `source.py`.

Bytes become lines in `files/`, lines become the text cells of a `Table` in `layouts/`, and cells
become ids, lengths and instants in `values/`.
"""
