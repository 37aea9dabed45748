"""What the dashboard, the API and the report say. ``betawatch_adapters.web`` serves it.

``dashboard`` joins the routes of ``pages``, ``api`` and ``monitoring``. All read through a
``site_view``, which has its own connection to the store and keeps an ``asset_summary`` of each
asset until that changes. An ``asset_view`` adds what only an asset's page or ``report`` needs, and
``fleet_view`` shows the other shards.

``charts`` and ``sparklines`` describe drawings as data. Whatever a page changes, it changes through
the API: alerts by ``Alerting``, and readings by ``inspections``.
"""
