"""The steady temperature rise of a 100 by 60 mm board, heated by a chip and cooled on both faces."""

import sys

import numpy as np
import skfem
from skfem.helpers import dot, grad

THICKNESS, CHIP = 0.0016, 0.006
MESH = skfem.MeshTri.init_tensor(np.linspace(0, 0.1, 41), np.linspace(0, 0.06, 25))
BASIS = skfem.Basis(MESH, skfem.ElementTriP1())


def rise(power, place, conductivity, film):
    @skfem.BilinearForm
    def losses(u, v, w):
        return conductivity * THICKNESS * dot(grad(u), grad(v)) + 2 * film * u * v

    @skfem.LinearForm
    def heating(v, w):
        squares = ((w.x[0] - place) ** 2 + (w.x[1] - 0.03) ** 2) / CHIP**2
        return power * np.exp(-squares) / (np.pi * CHIP**2) * v

    return skfem.solve(losses.assemble(BASIS), heating.assemble(BASIS))


if __name__ == "__main__":
    MESH.save("board.vtu", point_data={"rise": rise(*map(float, sys.argv[1:]))})
