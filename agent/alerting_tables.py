from betawatch.settings import Settings


class AlertingTables(Settings):
    pass
