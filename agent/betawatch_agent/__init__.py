"""The application. Each subpackage may import only from those below it.

cli        the commands
runtime    starts, supervises and stops the running agent
web        the dashboard, the API and the report
fleet      several agents that share a site, and the moving of assets between them
assessing  from stored readings to assessments; beside it ``ingest``, which stores them
site       the site file
alerts     from assessments and readings to alerts and notifications
terminal   figures as a person reads them; beside it ``workers``, the processes for slow work
"""
