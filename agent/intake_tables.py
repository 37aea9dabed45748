from betawatch.settings import Settings


class IntakeTables(Settings):
    pass
