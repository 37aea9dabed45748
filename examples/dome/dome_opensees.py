"""The same limit state from OpenSeesPy, one point a call. Install `openseespy` to use it.

In the site file: limit_state = { python = "dome_opensees.py:margin", timeout = 60 }
"""

import math

import openseespy.opensees as ops
from geometry import APEX, BARS, NODES, SUPPORTS


def margin(E: float, A: float, P0: float, P1: float, P4: float, P7: float, P10: float) -> float:
    """Return the deflection to spare in mm, from E in MPa, A in mm² and the loads in kN."""
    ops.wipe()
    ops.model("basic", "-ndm", 3, "-ndf", 3)  # in N and mm
    for node, place in enumerate((1000 * NODES).tolist()):
        ops.node(node, *place)
    for node in SUPPORTS:
        ops.fix(node, 1, 1, 1)
    ops.uniaxialMaterial("Elastic", 1, E)
    for bar, ends in enumerate(BARS):
        ops.element("Truss", bar, *ends, A, 1)

    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    for node, load in {0: P0, 1: P1, 4: P4, 7: P7, 10: P10}.items():
        ops.load(node, 0.0, 0.0, -1000 * load)

    ops.constraints("Plain")
    ops.numberer("RCM")
    ops.system("BandSPD")
    ops.algorithm("Linear")
    ops.integrator("LoadControl", 1.0)
    ops.analysis("Static")
    if ops.analyze(1) != 0:
        return math.nan
    return 55 + float(ops.nodeDisp(APEX, 3))
