"""Questions about the model itself, which an assessment's arithmetic takes for granted.

- ``checks`` tests the model against the readings.
- ``direction`` says whether a higher reading means a higher Pf, and so on which side failure lies.
- ``history`` says which readings before a change still count.
- ``comparison`` ranks the families of distributions that a variable might have, by their evidence.
  ``rivals`` writes the variable in each of them.
"""
