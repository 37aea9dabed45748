"""Questions about the model itself, which an assessment's arithmetic takes for granted.

- ``checks`` tests the model against the readings.
- ``direction`` says whether a higher reading means a higher Pf, and so on which side failure lies.
- ``comparison`` ranks the families of distributions that a variable might have, by their evidence.
"""
