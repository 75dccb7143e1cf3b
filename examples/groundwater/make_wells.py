"""Print the synthetic measurements in wells.csv: one aquifer from the prior, read with noise."""

import aquifer
import numpy as np

rng = np.random.default_rng(0)
field = 4.6 + np.linalg.cholesky(aquifer.covariance()) @ rng.standard_normal(aquifer.CELLS.size)
solution = aquifer.simulate(np.array([[2.0, 10.0, *field]]))  # the winter plays no part here
heads = rng.normal(aquifer.heads_at_wells(solution)[0], 0.15)

print("well,east,north,head")
for number, (east, north, head) in enumerate(
    zip(aquifer.WELL_EAST, aquifer.WELL_NORTH, heads, strict=True), 1
):
    print(f"W{number},{east:.0f},{north:.0f},{head:.2f}")
