"""The web server and the look of the pages. The routes and their data are the agent's.

``server`` runs uvicorn on a thread. Every request first passes ``guard``, which checks its host,
origin and login, and then reaches the ``application``. ``templating`` renders ``templates``, with
``wording`` as their filters.

Pages are rendered on the agent. In ``static``, ``live.js`` asks for the page again every few
seconds, and ``morph.js`` patches in what has changed. ``forms.js`` posts forms to the JSON API.
"""
