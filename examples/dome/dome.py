"""The dome's limit state: the apex may sink by 55 mm."""

from geometry import APEX, BARS, NODES, SUPPORTS
from truss import Array, Truss

DOME = Truss(NODES, BARS, SUPPORTS)


def margin(E: Array, A: Array, P0: Array, P1: Array, P4: Array, P7: Array, P10: Array) -> Array:
    """Return the deflection to spare in mm, from E in MPa, A in mm² and the loads in kN."""
    loads = {0: P0, 1: P1, 4: P4, 7: P7, 10: P10}
    metres = DOME.deflection(APEX, loads, axial_stiffness=E * A / 1000)
    return 55 - 1000 * metres
