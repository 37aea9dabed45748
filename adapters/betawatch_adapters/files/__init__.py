"""Files of readings, as loggers, spreadsheets and people write them.

1. ``opening`` tells the kind of file from its content, and opens it as a ``TextTable``:
   see ``delimited``, ``workbooks``, ``json_lines``, ``loggers``, ``catman`` and ``lvm``.
2. ``columns`` and ``time_columns`` find what each column holds, from the headings and first rows.
3. ``reader`` turns the rows into observations, with ``numbers`` and ``cells`` for the values.

What is ambiguous, such as 1,234 or 03/04/2026, is settled by the rest of the file or by an option,
and never guessed. Whatever is skipped is counted in ``omissions``, and reported.
"""
