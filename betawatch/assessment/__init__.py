"""What is published: the figures, how far they can be trusted, and the forecast.

``result`` defines the ``Assessment``, whose fields are the released interface. ``figures`` fills
one in from a posterior, and withholds what is too inaccurate to stand behind.

Quality is not computed in one place. Each part that knows of a shortcoming gives a note, with the
best quality that it allows, and the assessment takes the worst. ``quality`` has the notes that
follow from the posterior alone.
"""
